"""Our 2015 transition table against that of packmlpy. Its numbers are its own, so names are compared."""

import subprocess

from harness import BINARY
from packmlpy.statemachine.definitions import StateNames
from packmlpy.statemachine.PackMlStateMachine import PackMlStateMachine


def test_every_2015_pair_of_state_and_command_agrees_with_packmlpy():
    printed = subprocess.check_output([BINARY.parent / "examples/transitions"], text=True)
    rows = [line.split("\t")[1:] for line in printed.splitlines() if line.startswith("2015")]
    ours = {(state, command): to for state, command, to in rows if state != "Undefined"}
    assert len(ours) == 17 * 11

    machine, theirs = PackMlStateMachine(StateNames.Idle), dict.fromkeys(ours, "-")
    for state in StateNames:
        for trigger in machine.get_triggers(state.name):
            (transition,) = machine.get_transitions(trigger, source=state.name)
            theirs[state.name, "SC" if trigger.endswith("_sc") else trigger.capitalize()] = transition.dest

    assert ours == theirs
    assert sum(to != "-" for to in theirs.values()) == 46
