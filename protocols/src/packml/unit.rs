//! A PackML unit: the four managers working together.

use std::time::Duration;

use super::{
    Alarm, AlarmManager, Command, CommandError, CommandTags, Edition, ModeError, ModeManager, State, StateManager,
    StatusTags, TimeManager, UnitMode,
};

/// The PackML side of one machine's program.
#[derive(Debug, Clone, PartialEq)]
pub struct Unit {
    states: StateManager,
    modes: ModeManager,
    commands: CommandTags,
    stop_reason: Option<Alarm>,
    /// The mode and state times.
    pub times: TimeManager,
    /// The alarms. Raise them with [`Unit::raise`], which also keeps the stop reason.
    pub alarms: AlarmManager,
    /// The warnings.
    pub warnings: AlarmManager,
}

impl Unit {
    /// A unit in Production and Stopped, with the three standard modes.
    pub fn new(edition: Edition) -> Self {
        Self::with_modes(edition, ModeManager::default())
    }

    /// A unit in Stopped with these modes.
    pub fn with_modes(edition: Edition, modes: ModeManager) -> Self {
        let mut unit = Self {
            states: StateManager::new(edition),
            modes,
            commands: CommandTags::default(),
            stop_reason: None,
            times: TimeManager::default(),
            alarms: AlarmManager::default(),
            warnings: AlarmManager::default(),
        };
        unit.follow_mode();
        unit
    }

    fn follow_mode(&mut self) {
        self.states.disable(self.modes.disabled()).expect("the mode manager checked these states");
    }

    /// The current state.
    pub fn state(&self) -> State {
        self.states.current()
    }

    /// The current mode.
    pub fn mode(&self) -> UnitMode {
        self.modes.current()
    }

    /// Carries out a state command and returns the new state.
    pub fn command(&mut self, command: Command) -> Result<State, CommandError> {
        let state = self.states.command(command)?;
        if matches!(command, Command::Reset | Command::Unhold | Command::Unsuspend) {
            self.stop_reason = None;
        }
        Ok(state)
    }

    /// Signals that the current state's work is done. Returns the new state, if that ends it.
    pub fn state_complete(&mut self) -> Option<State> {
        self.states.state_complete()
    }

    /// Changes the unit mode.
    pub fn change_mode(&mut self, mode: UnitMode) -> Result<(), ModeError> {
        self.modes.change(mode, self.state())?;
        self.follow_mode();
        Ok(())
    }

    /// Takes the Command group once per scan. As in a PLC, a refused request just has no effect.
    pub fn scan(&mut self, tags: CommandTags) {
        let before = std::mem::replace(&mut self.commands, tags);
        if tags.unit_mode_change_request && !before.unit_mode_change_request {
            let _ = UnitMode::from_code(tags.unit_mode).map(|mode| self.change_mode(mode));
        }
        if tags.cmd_change_request && !before.cmd_change_request {
            let _ = Command::from_code(tags.cntrl_cmd).map(|command| self.command(command));
        }
    }

    /// Books time spent in the current mode and state.
    pub fn advance(&mut self, elapsed: Duration) {
        self.times.advance(Some(self.mode()), self.state(), elapsed);
    }

    /// Raises an alarm. The first one of a stop becomes its stop reason.
    pub fn raise(&mut self, alarm: Alarm) {
        self.stop_reason.get_or_insert_with(|| alarm.clone());
        self.alarms.raise(alarm);
    }

    /// The first alarm of the present stop.
    pub fn stop_reason(&self) -> Option<&Alarm> {
        self.stop_reason.as_ref()
    }

    /// The Status group.
    pub fn status(&self) -> StatusTags {
        let heading_for = self.state().leads_to();
        StatusTags {
            unit_mode_current: self.mode(),
            state_current: self.state(),
            state_requested: heading_for.unwrap_or(self.state()),
            state_change_in_process: heading_for.is_some(),
            mach_speed: self.commands.mach_speed,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;
    use crate::packml::{MandatoryState, ResetScope, StateSet};

    const SECOND: Duration = Duration::from_secs(1);
    const PRODUCTION: Option<UnitMode> = Some(UnitMode::PRODUCTION);

    fn run(unit: &mut Unit, commands: &[Command]) {
        for &command in commands {
            unit.command(command).unwrap();
            unit.state_complete();
        }
    }

    fn alarm(id: i32) -> Alarm {
        Alarm::new(id, "", SystemTime::UNIX_EPOCH)
    }

    #[test]
    fn a_mode_skips_its_disabled_acting_states_and_refuses_its_disabled_wait_states() {
        let mut modes = ModeManager::default();
        let disabled = StateSet::from_iter([State::Resetting, State::Starting, State::Held, State::Complete]);
        modes.define(UnitMode::MANUAL, ModeManager::usual_change_states(), disabled).unwrap();
        let mut unit = Unit::with_modes(Edition::E2015, modes);
        unit.change_mode(UnitMode::MANUAL).unwrap();
        assert_eq!(unit.command(Command::Reset), Ok(State::Idle));
        assert_eq!(unit.command(Command::Start), Ok(State::Execute));
        assert_eq!(unit.command(Command::Hold), Err(CommandError::Disabled(Command::Hold, State::Held)));
        assert_eq!(unit.state_complete(), None);
    }

    #[test]
    fn the_four_mandatory_states_cannot_be_disabled() {
        for state in [State::Stopped, State::Idle, State::Execute, State::Aborted] {
            let defined =
                ModeManager::default().define(UnitMode::MANUAL, StateSet::default(), StateSet::from_iter([state]));
            assert_eq!(defined, Err(MandatoryState(state)));
        }
    }

    #[test]
    fn a_mode_changes_only_in_states_that_both_modes_allow() {
        let mut modes = ModeManager::default();
        modes
            .define(UnitMode::MANUAL, StateSet::from_iter([State::Stopped, State::Execute]), StateSet::default())
            .unwrap();
        for state in [State::Idle, State::Execute] {
            assert_eq!(modes.change(UnitMode::MANUAL, state), Err(ModeError::WrongState(state)));
        }
        assert_eq!(modes.change(UnitMode::INVALID, State::Stopped), Err(ModeError::Unsupported(UnitMode::INVALID)));
        assert_eq!(modes.change(UnitMode::MANUAL, State::Stopped), Ok(()));
    }

    #[test]
    fn a_standing_change_request_acts_once() {
        let mut unit = Unit::new(Edition::E2022);
        let request = |command: Command| CommandTags {
            cntrl_cmd: command.code(),
            cmd_change_request: true,
            ..Default::default()
        };
        unit.scan(request(Command::Reset));
        assert_eq!((unit.status().state_requested, unit.status().state_change_in_process), (State::Idle, true));
        unit.state_complete();
        unit.scan(request(Command::Start));
        assert_eq!(unit.state(), State::Idle);
        unit.scan(CommandTags::default());
        unit.scan(request(Command::Start));
        assert_eq!(unit.state(), State::Starting);
    }

    #[test]
    fn current_times_restart_with_each_visit_and_resets_have_two_scopes() {
        let mut unit = Unit::new(Edition::E2022);
        unit.advance(5 * SECOND);
        run(&mut unit, &[Command::Reset]);
        unit.advance(SECOND);
        run(&mut unit, &[Command::Stop]);
        unit.advance(2 * SECOND);
        let stopped = unit.times.state(PRODUCTION, State::Stopped);
        assert_eq!((stopped.current, stopped.cumulative), (2 * SECOND, 7 * SECOND));

        unit.change_mode(UnitMode::MANUAL).unwrap();
        unit.advance(3 * SECOND);
        unit.times.reset(ResetScope::CurrentMode);
        assert_eq!(unit.times.mode(Some(UnitMode::MANUAL)).cumulative, Duration::ZERO);
        assert_eq!(unit.times.mode(PRODUCTION).cumulative, 8 * SECOND);
        assert_eq!(unit.times.since_reset(), 11 * SECOND);

        unit.times.reset(ResetScope::All);
        assert_eq!((unit.times.states().count(), unit.times.since_reset()), (0, Duration::ZERO));
    }

    #[test]
    fn the_newest_alarm_comes_first_and_the_first_is_the_stop_reason() {
        let mut unit = Unit::new(Edition::E2022);
        run(&mut unit, &[Command::Reset, Command::Start, Command::Hold]);
        for id in [17, 18, 17] {
            unit.raise(alarm(id));
        }
        assert_eq!(unit.alarms.active().iter().map(|alarm| alarm.id).collect::<Vec<_>>(), [18, 17]);
        assert_eq!(unit.stop_reason().map(|alarm| alarm.id), Some(17));

        assert!(!unit.alarms.clear(17).unwrap().active);
        assert_eq!(unit.alarms.acknowledge(None, SystemTime::UNIX_EPOCH).len(), 2);
        assert_eq!(unit.alarms.acknowledge(None, SystemTime::UNIX_EPOCH).len(), 0);
        run(&mut unit, &[Command::Unhold]);
        assert_eq!(unit.stop_reason(), None);
    }

    #[test]
    fn both_alarm_lists_are_bounded() {
        let mut alarms = AlarmManager::default();
        for id in 0..500 {
            alarms.raise(alarm(id));
        }
        assert_eq!((alarms.active().len(), alarms.history().len()), (AlarmManager::CAPACITY, AlarmManager::CAPACITY));
        assert_eq!(alarms.history()[0].id, 449);
    }
}
