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
        expr: packgate_fault{part!="clock"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The gateway {{ $labels.instance }} has a {{ $labels.part }} fault; /healthz says which.
      # Recording goes on under a wrong clock, and time synchronisation may need minutes after a boot.
      - alert: PackgateFault
        expr: packgate_fault{part="clock"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The clock of {{ $labels.instance }} may be wrong; /healthz says why.
      # A queue's series may begin with its first drop, which increase() does not see.
      - alert: PackgateDropping
        expr: >-
          increase(packgate_dropped_total[10m]) > 0
          or (
            (packgate_dropped_total > 0 unless packgate_dropped_total offset 10m)
            and on (job, instance) packgate_build_info offset 10m
          )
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
      # Nor in unplanned time, as when it is switched off or in maintenance.
      - alert: MachineHeldOrAborted
        expr: >-
          sum without (state) (packml_state{state=~"Held|Aborted"}) == 1
          unless ignoring (counts_as) rate(packgate_report_seconds_total{counts_as="unplanned"}[2m]) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.machine }} has been held or aborted for 5 minutes."
      # Rounded, since increase() makes a little more than 5 out of 5.
      - alert: MachineLinkUnstable
        expr: round(increase(packgate_reconnects_total[15m])) > 5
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
