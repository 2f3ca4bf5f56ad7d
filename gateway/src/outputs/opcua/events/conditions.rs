//! Faults and warnings as conditions (OPC 10000-9): one for each machine, severity and code.
//!
//! The engine's alarms decide. Their events move a condition step by step, and a comparison with the snapshots makes up
//! for a start, a reload and a lost event.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::SystemTime;

use opcua::types::{LocalizedText, NodeId, StatusCode, Variant};
use packgate_engine::{Severity, Snapshot};
use packgate_protocols::packml::{Alarm, AlarmManager};

use super::{Event, Head, ID_LENGTH, machine_id, stable_id};
use crate::outputs::opcua::nodes::model::named;
use crate::outputs::opcua::nodes::{self, status, timestamp};

/// The start of an EventId says which time the alarm was raised, and the rest which step of it this is.
const RAISING_LENGTH: usize = ID_LENGTH - 4;
const SEVERITIES: [(Severity, &str); 2] = [(Severity::Fault, "Fault"), (Severity::Warning, "Warning")];

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ConditionKey {
    pub machine: String,
    pub severity: Severity,
    pub code: i32,
}

impl ConditionKey {
    /// From a ConditionId, such as `filler.Conditions.Fault.17`.
    pub(crate) fn parse(id: &NodeId) -> Option<Self> {
        let (machine, path) = nodes::split(id)?;
        let (name, code) = path.strip_prefix("Conditions.")?.split_once('.')?;
        let (severity, _) = SEVERITIES.into_iter().find(|(_, known)| *known == name)?;
        Some(Self { machine: machine.to_owned(), severity, code: code.parse().ok()? })
    }

    fn kind(&self) -> &'static str {
        SEVERITIES[usize::from(self.severity == Severity::Warning)].1
    }

    fn raising(&self, alarm: &Alarm) -> [u8; ID_LENGTH] {
        stable_id(&self.machine, &format!("{} {}", self.kind(), self.code), alarm.time)
    }
}

pub(crate) struct Comment {
    pub text: LocalizedText,
    pub user: String,
    pub time: SystemTime,
}

struct Condition {
    /// The last time that it was raised.
    alarm: Alarm,
    /// `None` also if it is not known when.
    cleared: Option<SystemTime>,
    /// When anything about it last changed.
    time: SystemTime,
    /// Whether the machine still shows it, and since when that is known or not.
    quality: (StatusCode, SystemTime),
    comment: Option<Comment>,
    /// Part of its EventId. It is 0 after a step that the history has too, and else goes by the time.
    revision: u16,
    /// Its machine is gone, or has had too many alarms since to keep this one.
    is_gone: bool,
}

impl Condition {
    fn new(alarm: &Alarm, time: SystemTime) -> Self {
        let cleared = (!alarm.active).then_some(time);
        let quality = (StatusCode::Good, alarm.time);
        Self { alarm: alarm.clone(), cleared, time, quality, comment: None, revision: 0, is_gone: false }
    }

    fn is_retained(&self) -> bool {
        !self.is_gone && (self.alarm.active || self.alarm.acknowledged.is_none())
    }

    fn revise(&mut self, time: SystemTime) {
        let [low, high, ..] = stable_id("", "", time);
        self.revision = u16::from_le_bytes([low, high]).max(1);
        self.time = time;
    }

    fn event(&self, key: &ConditionKey) -> Event {
        let alarm = &self.alarm;
        let is_acknowledged = alarm.acknowledged.is_some();
        let mut id = key.raising(alarm);
        let [low, high] = self.revision.to_le_bytes();
        id[RAISING_LENGTH..].copy_from_slice(&[alarm.active.into(), is_acknowledged.into(), low, high]);
        let name = format!("{} {}", key.kind(), key.code);
        let message = if alarm.message.is_empty() { name.clone() } else { format!("{} ({name})", alarm.message) };
        let (kind, severity) = match key.severity {
            Severity::Fault => ("FaultConditionType", 700),
            Severity::Warning => ("WarningConditionType", 400),
        };
        let head =
            Head { kind, id, machine: Some(&key.machine), time: timestamp(self.time), severity, message: &message };
        let text =
            |flag: bool, yes: &str, no: &str| Variant::from(LocalizedText::new("en", if flag { yes } else { no }));
        let stamp = |time: SystemTime| Variant::from(timestamp(time));
        let comment = self.comment.as_ref();
        let event = Event::new(head).with([
            ("ConditionClassId", named("ProcessConditionClassType").into()),
            ("ConditionClassName", LocalizedText::from("ProcessConditionClassType").into()),
            ("ConditionName", name.into()),
            ("BranchId", NodeId::null().into()),
            ("Retain", self.is_retained().into()),
            ("EnabledState", text(!self.is_gone, "Enabled", "Disabled")),
            ("EnabledState/Id", (!self.is_gone).into()),
            ("Quality", self.quality.0.into()),
            ("Quality/SourceTimestamp", stamp(self.quality.1)),
            ("LastSeverity", severity.into()),
            ("LastSeverity/SourceTimestamp", stamp(alarm.time)),
            ("Comment", comment.map(|comment| comment.text.clone()).unwrap_or_default().into()),
            ("Comment/SourceTimestamp", stamp(comment.map_or(alarm.time, |comment| comment.time))),
            ("ClientUserId", comment.map_or("", |comment| &comment.user).into()),
            ("AckedState", text(is_acknowledged, "Acknowledged", "Unacknowledged")),
            ("AckedState/Id", is_acknowledged.into()),
            ("AckedState/TransitionTime", stamp(alarm.acknowledged.unwrap_or(alarm.time))),
            ("ActiveState", text(alarm.active, "Active", "Inactive")),
            ("ActiveState/Id", alarm.active.into()),
            (
                "ActiveState/TransitionTime",
                self.cleared.or(alarm.active.then_some(alarm.time)).map(stamp).unwrap_or_default(),
            ),
            ("InputNode", NodeId::null().into()),
            ("SuppressedOrShelved", false.into()),
            ("Code", key.code.into()),
            ("Text", alarm.message.as_str().into()),
        ]);
        let condition = machine_id(&format!("{}.Conditions.{}.{}", key.machine, key.kind(), key.code));
        Event { condition: Some(condition), ..event }
    }
}

/// The event of an alarm that the history has, as it stood at `time`.
pub(super) fn as_it_was(
    machine: &str,
    severity: Severity,
    alarm: &Alarm,
    cleared: Option<SystemTime>,
    time: SystemTime,
) -> Event {
    let key = ConditionKey { machine: machine.to_owned(), severity, code: alarm.id };
    Condition { cleared, ..Condition::new(alarm, time) }.event(&key)
}

/// A machine's alarms of one severity, and whether its code could be read.
type Compared = (Arc<AlarmManager>, StatusCode);

#[derive(Default)]
pub(crate) struct Conditions {
    /// All that the machines' lists of alarms have, whether retained or not.
    all: BTreeMap<ConditionKey, Condition>,
    /// What each machine's were last compared with.
    compared: HashMap<String, [Compared; 2]>,
}

impl Conditions {
    /// Moves a condition on to what this alarm says, and returns its event. What is known already changes nothing.
    pub(super) fn follow(
        &mut self,
        machine: &str,
        severity: Severity,
        alarm: &Alarm,
        time: SystemTime,
    ) -> Option<Event> {
        let key = ConditionKey { machine: machine.to_owned(), severity, code: alarm.id };
        let Some(known) = self.all.get_mut(&key).filter(|known| known.alarm.time >= alarm.time) else {
            let new = Condition::new(alarm, time);
            let was_retained = self.all.get(&key).is_some_and(Condition::is_retained);
            let event = (new.is_retained() || was_retained).then(|| new.event(&key));
            self.all.insert(key, new);
            return event;
        };
        let has_cleared = known.alarm.active && !alarm.active;
        let acknowledged = alarm.acknowledged.filter(|_| known.alarm.acknowledged.is_none());
        if known.alarm.time > alarm.time || !has_cleared && acknowledged.is_none() {
            return None;
        }
        if has_cleared {
            known.alarm.active = false;
            known.cleared = Some(time);
            known.quality = if known.quality.0.is_good() { known.quality } else { (StatusCode::Good, time) };
        }
        known.alarm.acknowledged = known.alarm.acknowledged.or(acknowledged);
        known.time = time;
        known.revision = 0;
        Some(known.event(&key))
    }

    /// Brings the conditions in line with each machine's snapshot, and ends those of machines that were gone when
    /// these were `listed`.
    pub(super) fn compare(&mut self, machines: &[(&str, Arc<Snapshot>)], listed: SystemTime) -> Vec<Event> {
        let mut events = Vec::new();
        let mut earlier = std::mem::take(&mut self.compared);
        for (name, snapshot) in machines {
            let quality = |code: Result<_, _>| code.map_or_else(status, |_| StatusCode::Good);
            let now = [
                (snapshot.alarms.clone(), quality(snapshot.status.stop_reason.value)),
                (snapshot.warnings.clone(), quality(snapshot.status.warning.value)),
            ];
            let (name, before) =
                earlier.remove_entry(*name).map_or(((*name).to_owned(), None), |(name, it)| (name, Some(it)));
            for (place, (severity, _)) in SEVERITIES.into_iter().enumerate() {
                let is_same = |old: &Compared| Arc::ptr_eq(&old.0, &now[place].0) && old.1 == now[place].1;
                if !before.as_ref().is_some_and(|before| is_same(&before[place])) {
                    events.extend(self.compare_list(&name, severity, &now[place], snapshot.time));
                }
            }
            self.compared.insert(name, now);
        }
        let gone = self.all.extract_if(.., |key, it| it.time <= listed && !self.compared.contains_key(&key.machine));
        events.extend(gone.filter_map(|(key, condition)| farewell(&key, condition, listed)));
        events
    }

    fn compare_list(
        &mut self,
        machine: &str,
        severity: Severity,
        (list, quality): &Compared,
        time: SystemTime,
    ) -> Vec<Event> {
        // Newest first, so that an earlier time of the same code is passed over.
        let alarms = || list.active().iter().chain(list.history());
        let key = |code| ConditionKey { machine: machine.to_owned(), severity, code };
        let mut events = Vec::new();
        for alarm in alarms() {
            let last_known_step = alarm.acknowledged.unwrap_or(alarm.time);
            if alarm.active || self.all.contains_key(&key(alarm.id)) {
                events.extend(self.follow(machine, severity, alarm, if alarm.active { last_known_step } else { time }));
            } else {
                // It was cleared before a start or a reload.
                let mut condition = Condition { cleared: None, ..Condition::new(alarm, time) };
                condition.revise(last_known_step);
                events.extend(condition.is_retained().then(|| condition.event(&key(alarm.id))));
                self.all.insert(key(alarm.id), condition);
            }
        }
        let own = || key(i32::MIN)..=key(i32::MAX);
        let is_unlisted =
            |key: &ConditionKey, it: &mut Condition| it.time <= time && alarms().all(|alarm| alarm.id != key.code);
        events.extend(self.all.extract_if(own(), is_unlisted).filter_map(|(key, gone)| farewell(&key, gone, time)));
        for (key, condition) in self.all.range_mut(own()) {
            if condition.alarm.active && condition.time <= time && condition.quality.0 != *quality {
                condition.quality = (*quality, time);
                condition.revise(time);
                events.push(condition.event(key));
            }
        }
        events
    }

    /// What a ConditionRefresh tells.
    pub(crate) fn retained(&self) -> Vec<Event> {
        self.all.iter().filter(|(_, condition)| condition.is_retained()).map(|(key, it)| it.event(key)).collect()
    }

    /// The alarm that an EventId belongs to, if that is the last time that it was raised.
    pub(crate) fn alarm(&self, key: &ConditionKey, event_id: &[u8]) -> Result<&Alarm, StatusCode> {
        let alarm = &self.all.get(key).ok_or(StatusCode::BadNodeIdUnknown)?.alarm;
        let is_its_own =
            event_id.len() == ID_LENGTH && event_id[..RAISING_LENGTH] == key.raising(alarm)[..RAISING_LENGTH];
        if is_its_own { Ok(alarm) } else { Err(StatusCode::BadEventIdUnknown) }
    }

    /// Keeps a comment for the event of an acknowledgement that is about to come. An empty text leaves the last one.
    pub(crate) fn note_comment(&mut self, key: &ConditionKey, comment: Comment) {
        let Some(condition) = self.all.get_mut(key) else { return };
        let last = condition.comment.take().filter(|_| comment.text.text.is_empty());
        condition.comment = Some(Comment { text: last.map_or(comment.text, |last| last.text), ..comment });
    }

    pub(crate) fn add_comment(&mut self, key: &ConditionKey, comment: Comment) -> Option<Event> {
        self.all.get_mut(key)?.revise(comment.time);
        self.note_comment(key, comment);
        self.all.get(key).map(|condition| condition.event(key))
    }
}

/// The event that takes a condition off the clients' lists.
fn farewell(key: &ConditionKey, mut condition: Condition, time: SystemTime) -> Option<Event> {
    condition.is_retained().then(|| {
        condition.is_gone = true;
        condition.revise(time);
        condition.event(key)
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn at(second: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000 + second)
    }

    /// Code, active, acknowledged, retained and quality.
    fn shown(events: impl IntoIterator<Item = Event>) -> Vec<[Variant; 5]> {
        let paths = ["Code", "ActiveState/Id", "AckedState/Id", "Retain", "Quality"];
        let fields = |event: Event| paths.map(|path| event.fields.iter().find(|it| it.0 == path).unwrap().1.clone());
        events.into_iter().map(fields).collect()
    }

    fn step(code: i32, [active, acknowledged, retained]: [bool; 3], quality: StatusCode) -> [Variant; 5] {
        [code.into(), active.into(), acknowledged.into(), retained.into(), quality.into()]
    }

    fn compare(
        conditions: &mut Conditions,
        list: &AlarmManager,
        quality: StatusCode,
        second: u64,
    ) -> Vec<[Variant; 5]> {
        shown(conditions.compare_list("m", Severity::Fault, &(Arc::new(list.clone()), quality), at(second)))
    }

    #[test]
    fn a_step_is_told_once_whether_its_event_or_the_snapshot_comes_first() {
        let (good, down) = (StatusCode::Good, StatusCode::BadNoCommunication);
        let (mut conditions, mut list) = (Conditions::default(), AlarmManager::default());
        let raised = Alarm::new(17, "", at(1));
        list.raise(raised.clone());
        assert_eq!(
            shown(conditions.follow("m", Severity::Fault, &raised, at(1))),
            [step(17, [true, false, true], good)]
        );
        assert!(
            compare(&mut conditions, &AlarmManager::default(), good, 0).is_empty(),
            "an older snapshot ends nothing"
        );
        assert_eq!(compare(&mut conditions, &list, down, 2), [step(17, [true, false, true], down)]);

        let cleared = list.clear(17).unwrap().clone();
        assert_eq!(compare(&mut conditions, &list, good, 3), [step(17, [false, false, true], good)]);
        for late in [&raised, &cleared] {
            assert!(conditions.follow("m", Severity::Fault, late, at(3)).is_none());
        }
        list.acknowledge(Some(17), at(4));
        assert_eq!(compare(&mut conditions, &list, good, 4), [step(17, [false, true, false], good)]);
        assert!(conditions.retained().is_empty());
    }

    #[test]
    fn an_alarm_that_the_machine_no_longer_lists_leaves_the_clients_lists() {
        let (mut conditions, mut list) = (Conditions::default(), AlarmManager::default());
        let mut told = Vec::new();
        for code in 0..=AlarmManager::CAPACITY as i32 {
            list.raise(Alarm::new(code, "", at(code as u64)));
            list.clear(code);
            told = compare(&mut conditions, &list, StatusCode::Good, code as u64);
        }
        assert_eq!(told[1..], [step(0, [false, false, false], StatusCode::Good)]);
        assert_eq!(conditions.retained().len(), AlarmManager::CAPACITY);
    }
}
