//! Speed units, and their conversion to items a minute.

/// Things counted that are no primary items: their speeds are multiplied by `items_per_count`.
const PACKS: &str = "count counts pack packs case cases crate crates carton cartons tray trays pallet pallets \
                     kasten kästen kisten gebinde paletten";
/// Things counted that are primary items.
const ITEMS: &str = "1 b c p item items piece pieces pc pcs unit units bottle bottles btl can cans container \
                     containers cont package packages stk st stück fl flaschen dosen behälter";

/// The unit of a speed tag.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SpeedUnit {
    seconds: f64,
    /// Whether it counts packs, of which each holds several items.
    pub packs: bool,
}

impl SpeedUnit {
    /// Items a minute.
    pub const PER_MINUTE: Self = Self { seconds: 60.0, packs: false };

    /// Reads units such as `1/h`, `bottles/min`, `bph` or `Fl/Std`. No unit means a minute.
    /// `None` for what is no rate of things, such as `%` or `m/s`.
    pub fn parse(unit: Option<&str>) -> Option<Self> {
        let text = unit.unwrap_or_default().to_lowercase().replace("per ", "/").replace("pro ", "/");
        let text: String = text.chars().filter(|c| !c.is_whitespace() && !"[].".contains(*c)).collect();
        let (what, time) = match text.as_str() {
            "" | "-" | "bpm" | "cpm" | "ppm" | "upm" => ("", "min"),
            "bph" | "cph" | "pph" | "uph" => ("", "h"),
            text => text.split_once('/').or_else(|| {
                ["^-1", "-1", "⁻¹"].iter().find_map(|power| text.strip_suffix(power)).map(|time| ("", time))
            })?,
        };
        let seconds = match time {
            "s" | "sec" | "second" | "sek" | "sekunde" => 1.0,
            "min" | "minute" => 60.0,
            "h" | "hr" | "hour" | "std" | "stunde" => 3600.0,
            _ => return None,
        };
        let among = |words: &str| words.split_whitespace().any(|word| word == what);
        (what.is_empty() || among(ITEMS) || among(PACKS)).then(|| Self { seconds, packs: among(PACKS) })
    }

    /// Converts a speed in this unit to items a minute.
    pub fn to_items_a_minute(self, speed: f64, items_per_pack: f64) -> f64 {
        speed * 60.0 / self.seconds * if self.packs { items_per_pack } else { 1.0 }
    }

    /// Converts items a minute to this unit.
    pub fn from_items_a_minute(self, speed: f64, items_per_pack: f64) -> f64 {
        speed * self.seconds / 60.0 / if self.packs { items_per_pack } else { 1.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_become_items_a_minute_and_back() {
        for (unit, speed) in [
            ("", 900.0),
            ("1/min", 900.0),
            ("1/h", 54000.0),
            ("Fl./Std.", 54000.0),
            ("BPH", 54000.0),
            ("bottles per second", 15.0),
            ("h⁻¹", 54000.0),
            ("packs/min", 150.0),
        ] {
            let unit = SpeedUnit::parse(Some(unit)).expect(unit);
            assert_eq!(unit.to_items_a_minute(speed, 6.0), 900.0);
            assert_eq!(unit.from_items_a_minute(900.0, 6.0), speed);
        }
    }

    #[test]
    fn what_is_no_rate_of_things_is_not_converted() {
        for unit in ["%", "m/s", "hl/h", "rpm", "1/m", "1/day"] {
            assert_eq!(SpeedUnit::parse(Some(unit)), None, "{unit}");
        }
    }
}
