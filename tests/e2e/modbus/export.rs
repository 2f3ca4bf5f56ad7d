//! `export modbus-map`.

use super::{OPEN_SERVER, start_filler};
use crate::support::{Folder, Machine};

#[test]
fn the_exported_map_has_both_address_styles_and_matches_the_server() {
    let keys = "modbus_unit = 1\nwritable = [\"EX_Offset\", \"EX_Mode\"]\ntags.EX_Offset.register = 20000\n";
    let (machine, gateway, mut client) = start_filler(OPEN_SERVER, keys);
    let map = gateway.folder.run(&["export", "modbus-map", "packgate.toml"]).success();
    for row in [
        "machine,unit,address,one_based,modicon,registers,name,type,byte_order,access,engineering_unit,ws_number,note",
        "filler,1,6,7,40007,2,StateCurrent,i32,ABCD,R,,,validity bit 0",
        "filler,1,102,103,40103,2,CmdChangeRequest,u32,ABCD,RW,,,",
        "filler,1,1014,1015,41015,2,WS_Cur_Mach_Spd,f32,ABCD,R,1/min,401,Current speed",
        "filler,1,1026,1027,41027,2,EX_Mode,u32,ABCD,R,,5004,",
        "filler,1,1028,1029,41029,40,EX_Product,utf16,,R,,5020,",
        "filler,1,20000,20001,420001,2,EX_Offset,i32,ABCD,RW,,5010,",
    ] {
        assert!(map.lines().any(|line| line == row), "{row} is not in {map}");
    }
    assert!(map.contains(&format!("0x{:08X}", client.value(28).unwrap())));
    let rows = map.lines().skip(1).map(|line| line.split(',').collect::<Vec<_>>());
    let numbers: Vec<_> =
        rows.filter(|row| row[5] == "2").filter_map(|row| Some((row[2], row[11].parse().ok()?))).collect();
    assert_eq!(numbers.len(), 21);
    for (address, tag) in numbers {
        assert_eq!(client.value(address.parse().unwrap()), Ok(machine.get(tag)));
    }
}

#[test]
fn no_cell_of_the_exported_map_is_a_formula() {
    let tags = "tags.\"=1+1\" = { number = 7000, type = \"Real\", unit = \"@SUM(A1), \\\"x\\\"\" }\n";
    let folder = Folder::with_config(&format!("{OPEN_SERVER}{}{tags}", Machine::filler().section("-a")));
    let map = folder.run(&["export", "modbus-map", "packgate.toml"]).success();
    assert_eq!(map.lines().last(), Some("'-a,1,1082,1083,41083,2,'=1+1,f32,ABCD,R,\"'@SUM(A1), \"\"x\"\"\",7000,"));
}
