use super::*;

const STATE: &str = r#"<Tag number="300" name="WS_Cur_State" type="Hex32"/>"#;

fn beside_state(xml: &str) -> String {
    format!("<Root>\n{STATE}\n{xml}\n</Root>")
}

#[test]
fn a_data_point_is_recognised_however_it_is_written() {
    for xml in [
        r#"<X TAG_NUMBER="00402" TAG_NAME="WS_Set" DATA_TYPE="REAL" ACCESS_LEVEL="r/w"/>"#,
        r#"<X><Nr> 402 </Nr><Name><![CDATA[WS_Set]]></Name><Typ>Real</Typ><Zugriff>RW</Zugriff></X>"#,
        r#"<X id="402"><Name>WS_<!-- cut -->Set</Name><Type><Real/></Type><Access read="true" write="true"/></X>"#,
        r#"<X><Number value="0x192"/><Name value="WS_Set"/><Type name="float"/><Access value="ReadWrite"/></X>"#,
        r#"<X><Id><Number>402</Number><Name>WS_Set</Name></Id><Data type="Real" access="RW"/></X>"#,
        r#"<X><P name="Number" value="402"/><P name="Name" value="WS_Set"/><P key="Type">Real</P><P key="Access">RW</P></X>"#,
        r#"<X><Info><Number>402</Number><Name>WS_Set</Name></Info><Type><Name>Real</Name></Type><Access>RW</Access></X>"#,
        r#"<Tag access="RW"><Definition number="402" name="WS_Set" type="Real"/></Tag>"#,
        r#"<Tag number="402" type="Real" writable="yes">WS_Set</Tag>"#,
        r#"<WS_Set number="402" type="xs:float" readOnly="false"/>"#,
        r#"<Real number="402" name="WS_Set" access="RW"/>"#,
        r#"<X number="402" name="Set speed" symbol="WS_Set" type="Real" mode="rw"/>"#,
        r#"<List name="Fast"><Tag number="402" name="WS_Set" type="Real"/><Tag number="300"/></List>
   <Tag number="402" name="WS_Set" type="Real" access="RW"/>"#,
        r#"<Group id="7" name="Speeds" type="Real"><Tag number="402" name="WS_Set" access="RW"/></Group>"#,
        r#"<X id="9" tagNumber="402" name="WS_Set" type="Parameter" dataType="Real" access="RW"/>"#,
        r#"<X tag="WS_Set" id="402" address="DB10.DBD4" type="Real" format="0.0" access="RW"/>"#,
        r#"<X number="402" name="WS_Set" type="Real" access="RW"><Name lang="de">Soll</Name><Plc address="8" type="INT"/></X>"#,
        r#"<List id="1" name="Section"><Tag number="402" name="WS_Set" type="Real" access="RW"/></List>"#,
        r#"<Machine id="1" name="Filler" type="Rotary"><A><B><Value nr="402" name="WS_Set" type="Real" rw="RW"/></B></A></Machine>"#,
    ] {
        let loaded = read(&beside_state(xml));
        assert_eq!(summary(&loaded), ["300 WS_Cur_State Hex32 R", "402 WS_Set Real RW"], "{xml}");
        assert_eq!(loaded.warnings, [], "{xml}");
    }
}

#[test]
fn list_members_are_not_data_points() {
    for xml in [
        r#"<List number="60001"><Member number="300"/></List>"#,
        r#"<List number="60001" name="Fast" type="Unsigned32"><Tag number="300" name="WS_Cur_State" type="Hex32"/></List>"#,
        r#"<Block number="60001" name="Fast"><Members><Tag>300</Tag></Members></Block>"#,
        r#"<Liste><Nummer>60001</Nummer><Name>Schnell</Name><Eintrag><Nummer>300</Nummer></Eintrag></Liste>"#,
        r#"<List><Member>00300</Member><Number>60001</Number></List>"#,
        r#"<List id="60001"><Ref name="WS_Cur_State"/></List>"#,
        r#"<List number="60001" members="300"/>"#,
    ] {
        let loaded = read(&beside_state(xml));
        assert_eq!((loaded.description.points.len(), warnings(&loaded)), (1, vec![]), "{xml}");
        assert_eq!(
            loaded.description.lists,
            [List { number: TagNumber(60001), members: vec![TagNumber(300)] }],
            "{xml}"
        );
    }
}

#[test]
fn list_members_follow_their_stated_positions() {
    let loaded = read(&beside_state(
        r#"<Tag number="401" name="B" type="Real"/>
           <List number="60001"><Member pos="2" number="300"/><Member pos="1" number="401"/></List>"#,
    ));
    assert_eq!(loaded.description.lists[0].members, [TagNumber(401), TagNumber(300)]);
}

#[test]
fn a_list_with_one_unknown_member_is_left_out_whole() {
    for member in [r#"<Member number="999"/>"#, r#"<Member what="x"/>"#, r#"<Member id="1" name="WS_Cur_State"/>"#] {
        let loaded = read(&beside_state(&format!(r#"<List number="60001">{member}<Member number="300"/></List>"#)));
        assert_eq!(loaded.description.lists, [], "{member}");
        assert_has(&warnings(&loaded)[0], "line 3: list 60001 is skipped: the member at line 3");
    }
}

#[test]
fn value_tables_are_read_and_are_not_data_points() {
    let fault = |inside: &str, beside: &str| {
        format!(r#"<R><Tag number="10000" name="Fault" type="UDINT" enum="Faults">{inside}</Tag>{beside}</R>"#)
    };
    for xml in [
        fault(r#"<Value code="16" lang="en">No caps</Value>"#, ""),
        fault(r#"<Values><Item number="16" name="No caps" type="Unsigned32"/></Values>"#, ""),
        fault(r#"<Alarm id="16"><Text lang="de">Keine Kappen</Text><Text lang="en">No caps</Text></Alarm>"#, ""),
        fault(r#"<Bits><Bit number="4" name="No caps" type="BOOL"/></Bits>"#, ""),
        fault(r#"<Wert Code="16" de="Keine Kappen" en="No caps"/>"#, ""),
        fault(
            "",
            r#"<Enums><Enum id="1" name="Faults" type="UDINT"><E id="16" name="No caps" type="UDINT"/></Enum></Enums>"#,
        ),
        fault("", r#"<Values tag="Fault"><Value number="16" name="No caps" type="UDINT"/></Values>"#),
        fault("", r#"<ValueTable tag="10000"><Row value="0x10" text="No caps"/></ValueTable>"#),
    ] {
        let loaded = read(&xml);
        assert_eq!(
            (summary(&loaded), warnings(&loaded)),
            (vec!["10000 Fault Unsigned32 R".to_owned()], vec![]),
            "{xml}"
        );
        let values = &loaded.description.points[0].values;
        assert_eq!(
            values.iter().map(|(code, it)| (*code, it.get("en"))).collect::<Vec<_>>(),
            [(16, Some("No caps"))],
            "{xml}"
        );
    }
}

#[test]
fn faults_are_errors_that_name_every_place() {
    for (xml, expected) in [
        (r#"<Tag number="1" name="A" type="LREAL"/>"#, r#"line 3: "A" has the unknown type "LREAL""#),
        (r#"<Tag number="1" name="A" type="REAL[4]"/>"#, "unknown type"),
        (r#"<Tag number="1" name="A" dataType="INT" format="hex"/>"#, r#"unknown type "INT""#),
        (r#"<Tag number="65836" name="A" type="Real"/>"#, r#"line 3: "A" has number = "65836", which is not a tag"#),
        (r#"<Tag number="-1" name="A" type="Real"/>"#, "not a tag number"),
        (r#"<Tag number="00300" name="A" type="Hex32"/>"#, "line 3: number 300 has two meanings"),
        (r#"<Tag number="300" name="WS_Cur_State" type="Real"/>"#, "(Hex32, R) at line 2"),
        (r#"<Tag number="301" name="WS_Cur_State" type="Hex32"/>"#, "two numbers: 301 here, and 300 at line 2"),
        (r#"<Tag id="5" address="401" name="A" type="Real"/>"#, r#"two numbers, id = "5" and address = "401""#),
        (r#"<Tag number="1" name="A" type="Real" format="hex"/>"#, "two types"),
        (r#"<Item id="1" name="A" type="Real"/><Item id="2" name="B" type="Odd"/>"#, "unknown type"),
        (r#"<List name="L"><Tag number="300" name="WS_Cur_State" type="Real"/></List>"#, "two meanings"),
        (r#"<Tag name="A & B"/>"#, "line 3: not well-formed XML"),
    ] {
        assert_has(&refusal(beside_state(xml)), expected);
    }
    assert_has(&refusal("\n\n<?xml version='1.0'?>\n<A>\n</B>"), "line 5: not well-formed XML");
    assert_has(&refusal(format!("<A>\n{STATE}\n")), "line 2: not well-formed XML: the file ends too early");
    assert_has(&refusal("<A>\n<B k='1'/></A>"), "no data points found");
    assert_has(&refusal("<A>\n<B k='1'/></A>"), "line 2: <B> with k");
}

#[test]
fn what_may_be_lost_or_misread_is_a_warning_with_its_line() {
    for (xml, expected) in [
        (STATE, r#""WS_Cur_State" (300) repeats line 2"#),
        (r#"<Tag number="1" name="A"/>"#, r#""A" is skipped: it has no type"#),
        (r#"<Tag><Name>A</Name><Type>Real</Type></Tag>"#, r#""A" is skipped: it has no number"#),
        (r#"<Category id="5" name="C"><X name="A" type="Real"/></Category>"#, r#""A" is skipped: it has no number"#),
        (r#"<Other number="1" name="KHS_A"/>"#, r#""KHS_A" is skipped"#),
        (r#"<Card id="1" name="eth0" type="TCP"/>"#, r#"<Card> is skipped"#),
        (r#"<Tag number="1" name="A" type="Real" access="3"/>"#, r#"the access level "3" is unknown and read as R"#),
        (r#"<Tag number="1" name="A" type="Real" access="RW" readonly="1"/>"#, "contradict"),
        (r#"<Tag number="1" name="A" type="DINT" factor="0,1"/>"#, "not applied"),
        (r#"<Tag number="1" id="7" name="A" type="Real"/>"#, r#"taken from "number", not from "id""#),
        (r#"<Connection ip="10.0.0.1" port="1"/><Connection ip="10.0.0.2" port="1"/>"#, "neither is used"),
        (r#"<Connection host="0.0.0.0" port="50000"/>"#, "not usable"),
    ] {
        let loaded = read(&beside_state(xml));
        let warnings = warnings(&loaded);
        assert!(warnings.len() == 1 && warnings[0].starts_with("line 3: "), "{xml}: {warnings:?}");
        assert_has(&warnings[0], expected);
        assert!(loaded.description.points.iter().all(|point| point.access == Access::R), "{xml}");
        assert_eq!(loaded.description.connection, None);
    }
}

#[test]
fn a_layout_names_what_the_vocabulary_misses() {
    let xml = r#"<R><Pt Kennung="402" number="7" Kürzel="Soll" Art="F4" Stufe="2"/><Tag Kennung="1" Kürzel="x" Art="F4"/></R>"#;
    let layout = r#"
        element = "pt"
        number = "Kennung"
        name = "Kuerzel"
        type = "Art"
        access = "Stufe"
        unit = "Dimension"
        types = { f4 = "Real" }
        access_levels = { 2 = "RW" }"#;
    let loaded = parse_xml(xml, &toml::from_str(layout).unwrap()).unwrap();
    assert_eq!(summary(&loaded), ["402 Soll Real RW"]);
    assert_eq!(warnings(&loaded), [r#"no data point has "Dimension", which the layout gives as `unit`"#]);
    assert_has(&refusal(xml), "[machine.layout]");
}
