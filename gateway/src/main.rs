//! The packgate command.

fn main() {}
