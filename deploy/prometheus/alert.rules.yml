groups:
  - name: packgate.gateway
    rules:
      - alert: PackgateUnreachable
        expr: up{job="packgate"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The gateway {{ $labels.instance }} cannot be scraped.
      - alert: PackgateFault
        expr: packgate_fault == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The gateway {{ $labels.instance }} has a {{ $labels.part }} fault; /healthz says which.
      - alert: PackgateDropping
        expr: increase(packgate_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.queue }} queue of {{ $labels.instance }} has dropped entries.
      - alert: PackgateTaskRestarted
        expr: increase(packgate_task_restarts_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The task that reads {{ $labels.machine }} panicked; the log has the details.

  - name: packgate.machines
    rules:
      - alert: MachineDown
        expr: packgate_machine_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: No data comes from {{ $labels.machine }}.
      # Not Suspended: a starved or blocked machine only passes on its neighbour's stop.
      - alert: MachineHeldOrAborted
        expr: sum without (state) (packml_state{state=~"Held|Aborted"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.machine }} has been held or aborted for 5 minutes."
      - alert: MachineLinkUnstable
        expr: increase(packgate_reconnects_total[15m]) > 5
        labels: { severity: warning }
        annotations:
          summary: The link to {{ $labels.machine }} keeps breaking.
      - alert: MachinePollOverruns
        expr: rate(packgate_overruns_total[5m]) / rate(packgate_cycles_total[5m]) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.machine }} cannot be read as often as `poll` asks."
      - alert: MachineHasFindings
        expr: packgate_findings > 0
        labels: { severity: info }
        annotations:
          summary: Something about {{ $labels.machine }} looks wrong; `packgate doctor` says what.
