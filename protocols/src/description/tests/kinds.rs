use super::*;

#[test]
fn a_refusal_says_what_kind_of_file_it_is() {
    let word_part: Vec<u8> = "WordDocument".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let files: [(Vec<u8>, &str); 20] = [
        (b"%PDF-1.7\n1 0 obj\n".into(), "is a PDF document"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR".into(), "is an image (PNG)"),
        (b"\xff\xd8\xff\xe0\0\x10JFIF".into(), "is an image (JPEG)"),
        (b"\x1f\x8b\x08\0".into(), "is an archive (gzip), which cannot be read as a description; unpack it"),
        (b"{\\rtf1\\ansi Tags}".into(), "is a Word document"),
        ([b"\xd0\xcf\x11\xe0", &word_part[..]].concat(), "is a Word document"),
        (b"\xd0\xcf\x11\xe0".into(), "is an old (.xls) or password-protected workbook"),
        (zipped(&[("word/document.xml", "<w/>")]), "is a Word document"),
        (zipped(&[("mimetype", "application/vnd.oasis.opendocument.spreadsheet")]), "(ods), which cannot be read"),
        (zipped(&[("xl/workbook.bin", "")]), "save it as xlsx or CSV"),
        (zipped(&[("Filler/PDACONF.XML", "")]), r#"is an archive (ZIP) with "Filler/PDACONF.XML""#),
        (b"<UANodeSet><UAVariable NodeId='i=1' BrowseName='A' DataType='Float'/></UANodeSet>".into(), "NodeSet"),
        (b"<RSLogix5000Content><Tag Name='A' DataType='DINT'/></RSLogix5000Content>".into(), "(L5X)"),
        (b"<Document><Engineering version='V17'/><SW.Blocks.GlobalDB ID='0'/></Document>".into(), "TIA Portal"),
        (b"<project><fileHeader/><variable name='A' address='%MD4' type='DINT'/></project>".into(), "PLCopen"),
        (b"<Workbook><Worksheet/></Workbook>".into(), "Excel 2003"),
        (b"<!DOCTYPE html>\n<html><br></html>".into(), "is a web page"),
        (b"{\n  \"tags\": []\n}".into(), "is a JSON file"),
        (b"# Line 1\n[[machine]]\nname = 'a'\n".into(), "is a packgate configuration"),
        (b"IE_VER := 2.26;\nCONTROLLER A\nEND_CONTROLLER".into(), "(L5K)"),
    ];
    for (bytes, expected) in files {
        assert_has(&refusal(bytes), expected);
    }
}

#[test]
fn an_export_that_happens_to_have_numbers_is_named_in_a_warning() {
    let loaded = read("<Document><Engineering/><SW.Tags.PlcTag ID='5001' Name='A' DataType='DInt'/></Document>");
    assert_has(&warnings(&loaded)[0], "the file is a TIA Portal export in XML");
}
