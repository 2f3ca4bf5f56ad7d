# promtool test rules rules.test.yml
rule_files: [recording.rules.yml, alert.rules.yml]
evaluation_interval: 1m

tests:
  - name: 45 of 60 planned minutes at 90% of 1,000 a minute, with 1% defective
    interval: 1m
    input_series:
      - { series: 'packml_state_seconds_total{machine="filler",mode="Production",state="Execute"}', values: 0+45x70 }
      - { series: 'packml_state_seconds_total{machine="filler",mode="Production",state="Held"}', values: 0+15x70 }
      - { series: 'packml_design_speed{machine="filler"}', values: 1000x70 }
      - { series: 'packml_processed_total{machine="filler"}', values: 0+675x70 }
      - { series: 'packml_defective_total{machine="filler"}', values: 0+6.75x70 }
    promql_expr_test:
      - expr: round(1e5 * machine:packml_availability:ratio1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="filler"}', value: 75000 }]
      - expr: round(1e5 * machine:packml_performance:ratio1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="filler"}', value: 90000 }]
      - expr: round(1e5 * machine:packml_quality:ratio1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="filler"}', value: 99000 }]
      - expr: round(1e5 * machine:packml_oee:ratio1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="filler"}', value: 66825 }]

  - name: maintenance is not planned time, and a ratio without inputs is absent
    interval: 1m
    input_series:
      - { series: 'packml_state_seconds_total{machine="packer",mode="Production",state="Execute"}', values: 0+30x70 }
      - { series: 'packml_state_seconds_total{machine="packer",mode="Maintenance",state="Idle"}', values: 0+30x70 }
      - { series: 'packml_design_speed{machine="packer"}', values: 1000x70 }
      - { series: 'packml_processed_total{machine="packer"}', values: 0+100x70 }
    promql_expr_test:
      - expr: '{__name__=~"machine:packml_(availability|quality|oee):ratio1h"}'
        eval_time: 70m
        exp_samples: [{ labels: 'machine:packml_availability:ratio1h{machine="packer"}', value: 1 }]

  - name: a gateway in trouble
    interval: 1m
    input_series:
      - { series: 'up{job="packgate",instance="a"}', values: 1 1 0x5 }
      - { series: 'packgate_fault{instance="b",part="history"}', values: 0 0 1x5 }
      - { series: 'packgate_fault{instance="b",part="reload"}', values: 0x7 }
      - { series: 'packgate_dropped_total{instance="b",queue="history"}', values: 0 0 7x5 }
      - { series: 'packgate_task_restarts_total{machine="filler"}', values: 0 0 1x5 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 1m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="PackgateUnreachable"}', value: 1 }
          - { labels: '{alertname="PackgateFault"}', value: 1 }
          - { labels: '{alertname="PackgateDropping"}', value: 1 }
          - { labels: '{alertname="PackgateTaskRestarted"}', value: 1 }

  - name: machines in trouble, beside one that is only starved and blinks once
    interval: 1m
    input_series:
      - { series: 'packgate_machine_up{machine="labeller",line="1"}', values: 1 0x20 }
      - { series: 'packml_state{machine="filler",state="Held"}', values: 1x12 0x8 }
      - { series: 'packml_state{machine="filler",state="Aborted"}', values: 0x12 1x8 }
      - { series: 'packgate_reconnects_total{machine="filler"}', values: 0+1x20 }
      - { series: 'packgate_cycles_total{machine="filler"}', values: 0+40x20 }
      - { series: 'packgate_overruns_total{machine="filler"}', values: 0+40x20 }
      - { series: 'packgate_findings{machine="filler"}', values: 1x20 }
      - { series: 'packgate_machine_up{machine="packer"}', values: 1x13 0 1x6 }
      - { series: 'packml_state{machine="packer",state="Suspended"}', values: 1x20 }
      - { series: 'packgate_reconnects_total{machine="packer"}', values: 0x13 1x7 }
      - { series: 'packgate_cycles_total{machine="packer"}', values: 0+60x20 }
      - { series: 'packgate_overruns_total{machine="packer"}', values: 0+1x20 }
    alert_rule_test:
      - alertname: MachineDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, machine: labeller, line: "1" }
            exp_annotations: { summary: No data comes from labeller. }
    promql_expr_test:
      - expr: count by (alertname, machine) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="MachineDown",machine="labeller"}', value: 1 }
          - { labels: '{alertname="MachineHeldOrAborted",machine="filler"}', value: 1 }
          - { labels: '{alertname="MachineLinkUnstable",machine="filler"}', value: 1 }
          - { labels: '{alertname="MachinePollOverruns",machine="filler"}', value: 1 }
          - { labels: '{alertname="MachineHasFindings",machine="filler"}', value: 1 }
