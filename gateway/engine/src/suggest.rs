//! Suggests the name that was probably meant.

/// The most similar of the `known` names, with a similarity of `at_least` (from 0 to 1).
pub fn nearest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>, at_least: f64) -> Option<&'a str> {
    let given = given.to_lowercase();
    let scored =
        known.into_iter().map(|name| (strsim::normalized_damerau_levenshtein(&given, &name.to_lowercase()), name));
    scored.filter(|(score, _)| *score >= at_least).min_by(|a, b| b.0.total_cmp(&a.0)).map(|(_, name)| name)
}

/// Says that there is no such thing, and suggests a similar name if there is one.
pub fn no_such<'a>(kind: &str, given: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    // Comparing is slow and a client chooses the name, so those that cannot be similar are left out first.
    let comparable = |name: &&str| name.len().max(given.len()) <= 2 * name.len().min(given.len()).min(64);
    let similar = nearest(given, known.into_iter().filter(comparable), 0.5);
    match similar {
        Some(name) => format!("there is no {kind} {given:?}; did you mean {name:?}?"),
        None if kind == "tag" && given.parse::<f64>().is_ok() => {
            format!("there is no tag {given:?}; give a tag by its name, and a number without quotes")
        }
        None => format!("there is no {kind} {given:?}"),
    }
}
