//! What a client sends to the Modbus server.
#![no_main]

use packgate_protocols::modbus::screen;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for pdu in packgate_fuzz::decode_stream(data, 260, screen).into_iter().filter_map(|frame| frame.pdu.ok()) {
        // The decoder behind the screen trusts these numbers.
        let word = |at: usize| usize::from(u16::from_be_bytes([pdu[at], pdu[at + 1]]));
        match pdu[0] {
            2 => assert!(pdu.len() == 5 && (1..=2000).contains(&word(3))),
            3 | 4 => assert!(pdu.len() == 5 && (1..=125).contains(&word(3))),
            6 => assert_eq!(pdu.len(), 5),
            16 => assert!(word(3) > 0 && pdu.len() == 6 + 2 * word(3)),
            23 => assert!((1..=125).contains(&word(3)) && word(7) > 0 && pdu.len() == 10 + 2 * word(7)),
            function => panic!("function {function} passed"),
        }
    }
});
