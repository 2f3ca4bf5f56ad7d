//! A machine description in any format.
#![no_main]

use std::collections::HashSet;

use packgate_protocols::description::{Description, Layout, parse, parse_xml, to_xml};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    check(data);
    // Few changes leave the frame of a PLC's source whole, so the input is also tried as the members of one.
    check(&[b"TYPE Line : STRUCT\n", data, b"\nEND_STRUCT;\nEND_TYPE\n"].concat());
});

fn check(data: &[u8]) {
    let layout = Layout::default();
    let read = match parse(data, &layout) {
        Ok(loaded) => loaded.description,
        Err(error) => return assert!(!error.to_string().is_empty()),
    };
    assert!(!read.points.is_empty());
    assert_eq!(read.points.iter().map(|point| point.number).collect::<HashSet<_>>().len(), read.points.len());
    assert_eq!(read.points.iter().map(|point| &point.name).collect::<HashSet<_>>().len(), read.points.len());

    // What we write must mean the same to our reader.
    let again = parse_xml(&to_xml(&read), &layout).expect("our own form is read").description;
    let meaning = |it: Description| {
        let points = it.points.into_iter().map(|point| (point.number, point.name, point.data_type, point.access));
        (points.collect::<Vec<_>>(), it.lists)
    };
    assert_eq!(meaning(again), meaning(read));
}
