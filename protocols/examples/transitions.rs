//! Prints the PackML transition tables: edition, state, command (or `SC`) and the next state (or `-`).

use packgate_protocols::packml::{Command, Edition, State};

fn main() {
    for (year, edition) in [(2015, Edition::E2015), (2022, Edition::E2022)] {
        for &state in State::ALL {
            let commands = Command::ALL.iter().map(|command| (command.name(), edition.next(state, *command)));
            for (command, next) in commands.chain([("SC", edition.after_state_complete(state))]) {
                println!("{year}\t{state}\t{command}\t{}", next.map_or("-", State::name));
            }
        }
    }
}
