// The answers of the HTTP API, as far as the page uses them. docs/http.md describes them all.

export interface Gateway {
  version: string;
  started: string;
  time: string;
  demo: boolean;
  history: boolean;
  user: string | null;
  role: "viewer" | "operator" | null;
  lines: { name: string; lead: string | null; machines: string[] }[];
  faults: Record<string, string>;
}

export interface Machine {
  name: string;
  line: string | null;
  simulated: boolean;
  online: boolean;
  since: string;
  why_down: string | null;
  data_age: number | null;
  state: string | null;
  state_since: string | null;
  state_requested: string | null;
  ws_state: string | null;
  ws_state_code: number | null;
  ws_mode: string | null;
  program: string | null;
  unit_mode: string | null;
  unit_mode_code: number | null;
  blocked: boolean | null;
  starved: boolean | null;
  stop_reason: number | null;
  stop_reason_text: string | null;
  warning: number | null;
  warning_text: string | null;
  current_speed: number | null;
  set_speed: number | null;
  design_speed: number | null;
  processed: number | null;
  defective: number | null;
  order: string | null;
}

export interface Detail extends Machine {
  identity: { name: string | null; manufacturer: string | null; serial: string | null };
  control: {
    read_only: boolean;
    commands: { command: string; allowed: boolean }[];
    unit_modes: { value: number; name: string; allowed: boolean }[];
    speed: boolean;
    orders: boolean;
    recipes: { name: string }[];
  };
  times: { since_reset: number; modes: Timer[]; states: Timer[] };
  alarms: Alarm[];
  orders: Record<"requested" | "active" | "previous", Order | null>;
  link: {
    protocol: string;
    address: string;
    poll: number;
    cycle: number | null;
    mean_latency: number | null;
    overruns: number;
    reconnects: number;
    errors: Record<string, number>;
  };
  findings: { tag: string | null; evidence: string; fix: string }[];
  modbus_unit: number | null;
  tag_count: number;
  tags: Tag[];
}

export interface Timer {
  mode: string | null;
  state: string | null;
  current: number;
  cumulative: number;
}

export interface Alarm {
  severity: "fault" | "warning";
  code: number;
  text: string;
  raised: string;
  active: boolean | null;
  acknowledged: string | null;
}

export interface Order {
  id: string;
  product: number | null;
  recipe: string | null;
  target: number | null;
  status: string;
  start: string | null;
  end: string | null;
  produced: number | null;
  good: number | null;
  rejected: number | null;
}

export interface Tag {
  name: string;
  number: number | null;
  type: string;
  writable: boolean;
  description: string | null;
  /** A long integer is a string of its digits. */
  value: number | boolean | string | null;
  text: string | null;
  unit: string | null;
  quality: string;
  age: number | null;
  modbus_address: number | null;
  node_id: string | null;
}

export interface Verdict {
  outcome: string;
  reason: string;
}

export interface Timelines {
  from: string;
  to: string;
  machines: { machine: string; states: { start: string; end: string; state: string; ws_state: string | null }[] }[];
}

export interface Loss {
  machine?: string | null;
  code: number | null;
  text: string;
  count: number;
  seconds: number;
}

export interface Figures {
  from: string;
  to: string;
  availability: number | null;
  performance: number | null;
  quality: number | null;
  oee: number | null;
  processed: number | null;
  defective: number | null;
  defective_approximate: boolean;
  seconds: Record<string, number>;
  states: Record<string, number>;
  failures: number;
  mtbf_seconds: number | null;
  mttr_seconds: number | null;
  faults: Loss[];
  notes: string[];
}

export interface MachineReport extends Figures {
  machine: string;
}

/** Of a machine, of a line (with the figures of its lead machine, if it has one) or of the plant. */
export interface Report extends Partial<Figures> {
  time_zone: string;
  machine?: string;
  line?: string;
  lead?: string | null;
  causes?: Loss[];
  parts?: (Figures & { label: string })[];
  machines?: MachineReport[];
  lines?: Report[];
}
