# promtool test rules rules.test.yml
rule_files: [recording.rules.yml, alert.rules.yml]
evaluation_interval: 1m

tests:
  - name: 45 of 60 planned minutes at 90% of the design speed, with 1% defective
    interval: 1m
    input_series:
      - { series: 'packgate_report_seconds_total{machine="filler",counts_as="running"}', values: 0+45x70 }
      - { series: 'packgate_report_seconds_total{machine="filler",counts_as="failure"}', values: 0+15x70 }
      - { series: 'packgate_report_rated_seconds_total{machine="filler"}', values: 0+45x70 }
      - { series: 'packgate_report_ideal_seconds_total{machine="filler"}', values: 0+40.5x70 }
      - { series: 'packgate_report_inspected_total{machine="filler"}', values: 0+675x70 }
      - { series: 'packgate_report_defective_total{machine="filler"}', values: 0+6.75x70 }
      - { series: 'packml_processed_total{machine="filler"}', values: 0+675x70 }
      - { series: 'packml_defective_total{machine="filler"}', values: 0+6.75x70 }
      - { series: 'packml_design_speed{machine="filler"}', values: 1000x70 }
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
      - expr: round(machine:packml_planned_seconds:increase1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="filler"}', value: 3600 }]
      - expr: round(machine:packml_running_seconds:increase1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="filler"}', value: 2700 }]
      - expr: round(machine:packml_processed:increase1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="filler"}', value: 40500 }]
      - expr: round(machine:packml_good:increase1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="filler"}', value: 40095 }]

  - name: unplanned time is left out, and a ratio without inputs is absent
    interval: 1m
    input_series:
      - { series: 'packgate_report_seconds_total{machine="no_rejects",counts_as="running"}', values: 0+30x70 }
      - { series: 'packgate_report_seconds_total{machine="no_rejects",counts_as="unplanned"}', values: 0+30x70 }
      - { series: 'packgate_report_rated_seconds_total{machine="no_rejects"}', values: 0+30x70 }
      - { series: 'packgate_report_ideal_seconds_total{machine="no_rejects"}', values: 0+15x70 }
      - { series: 'packml_design_speed{machine="no_rejects"}', values: 1000x70 }
      - { series: 'packgate_report_seconds_total{machine="no_speed",counts_as="running"}', values: 0+60x70 }
      - { series: 'packgate_report_rated_seconds_total{machine="no_speed"}', values: 0x70 }
      - { series: 'packgate_report_ideal_seconds_total{machine="no_speed"}', values: 0x70 }
      - { series: 'packgate_report_inspected_total{machine="no_speed"}', values: 0+100x70 }
      - { series: 'packgate_report_defective_total{machine="no_speed"}', values: 0+1x70 }
      - { series: 'packgate_report_seconds_total{machine="off",counts_as="running"}', values: 0x70 }
      - { series: 'packgate_report_seconds_total{machine="off",counts_as="unplanned"}', values: 0+60x70 }
      - { series: 'packgate_report_rated_seconds_total{machine="off"}', values: 0x70 }
      - { series: 'packgate_report_ideal_seconds_total{machine="off"}', values: 0x70 }
      - { series: 'packgate_report_inspected_total{machine="off"}', values: 0x70 }
      - { series: 'packgate_report_defective_total{machine="off"}', values: 0x70 }
      - { series: 'packml_design_speed{machine="off"}', values: 1000x70 }
    promql_expr_test:
      - expr: round(1e5 * machine:packml_availability:ratio1h)
        eval_time: 70m
        exp_samples:
          - { labels: '{machine="no_rejects"}', value: 100000 }
          - { labels: '{machine="no_speed"}', value: 100000 }
      - expr: round(1e5 * machine:packml_performance:ratio1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="no_rejects"}', value: 50000 }]
      - expr: round(1e5 * machine:packml_quality:ratio1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="no_speed"}', value: 99000 }]
      - expr: round(1e5 * machine:packml_oee:ratio1h)
        eval_time: 70m
        exp_samples: []

  - name: a machine that made nothing has an OEE of 0 only if it has all the inputs
    interval: 1m
    input_series:
      - { series: 'packgate_report_seconds_total{machine="stood",counts_as="running"}', values: 0x70 }
      - { series: 'packgate_report_seconds_total{machine="stood",counts_as="stopped"}', values: 0+60x70 }
      - { series: 'packgate_report_rated_seconds_total{machine="stood"}', values: 0x70 }
      - { series: 'packgate_report_ideal_seconds_total{machine="stood"}', values: 0x70 }
      - { series: 'packgate_report_inspected_total{machine="stood"}', values: 0x70 }
      - { series: 'packml_design_speed{machine="stood"}', values: 1000x70 }
      - { series: 'packgate_report_seconds_total{machine="ran_empty",counts_as="running"}', values: 0+60x70 }
      - { series: 'packgate_report_rated_seconds_total{machine="ran_empty"}', values: 0+60x70 }
      - { series: 'packgate_report_ideal_seconds_total{machine="ran_empty"}', values: 0x70 }
      - { series: 'packgate_report_inspected_total{machine="ran_empty"}', values: 0x70 }
      - { series: 'packml_design_speed{machine="ran_empty"}', values: 1000x70 }
      - { series: 'packgate_report_seconds_total{machine="no_speed",counts_as="running"}', values: 0x70 }
      - { series: 'packgate_report_seconds_total{machine="no_speed",counts_as="stopped"}', values: 0+60x70 }
      - { series: 'packgate_report_inspected_total{machine="no_speed"}', values: 0x70 }
      - { series: 'packgate_report_seconds_total{machine="no_rejects",counts_as="running"}', values: 0x70 }
      - { series: 'packgate_report_seconds_total{machine="no_rejects",counts_as="stopped"}', values: 0+60x70 }
      - { series: 'packml_design_speed{machine="no_rejects"}', values: 1000x70 }
    promql_expr_test:
      - expr: round(1e5 * machine:packml_quality:ratio1h)
        eval_time: 70m
        exp_samples: []
      - expr: round(1e5 * machine:packml_oee:ratio1h)
        eval_time: 70m
        exp_samples:
          - { labels: '{machine="stood"}', value: 0 }
          - { labels: '{machine="ran_empty"}', value: 0 }

  - name: a good counter decides the quality if it was there all the time, and quality is at most 1
    interval: 1m
    input_series:
      - { series: 'packgate_report_inspected_total{machine="both"}', values: 0+100x70 }
      - { series: 'packgate_report_good_total{machine="both"}', values: 0+95x70 }
      - { series: 'packgate_report_defective_total{machine="both"}', values: 0+1x70 }
      - { series: 'packgate_report_inspected_total{machine="good_added"}', values: 0+100x70 }
      - { series: 'packgate_report_good_total{machine="good_added"}', values: _x40 0+99x30 }
      - { series: 'packgate_report_defective_total{machine="good_added"}', values: 0+1x70 }
      - { series: 'packgate_report_inspected_total{machine="swapped"}', values: 0+100x70 }
      - { series: 'packgate_report_good_total{machine="swapped"}', values: _x40 0+99x30 }
      - { series: 'packgate_report_defective_total{machine="swapped"}', values: 0+1x39 }
      - { series: 'packgate_report_inspected_total{machine="emptying"}', values: 0+100x70 }
      - { series: 'packgate_report_good_total{machine="emptying"}', values: 0+101x70 }
    promql_expr_test:
      - expr: round(1e5 * machine:packml_quality:ratio1h)
        eval_time: 70m
        exp_samples:
          - { labels: '{machine="both"}', value: 95000 }
          - { labels: '{machine="good_added"}', value: 99000 }
          - { labels: '{machine="emptying"}', value: 100000 }

  - name: without a processed counter, processed is good plus defective
    interval: 1m
    input_series:
      - { series: 'packml_good_total{machine="filler"}', values: 0+95x70 }
      - { series: 'packml_defective_total{machine="filler"}', values: 0+5x70 }
    promql_expr_test:
      - expr: round(machine:packml_processed:increase1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="filler"}', value: 6000 }]
      - expr: round(machine:packml_good:increase1h)
        eval_time: 70m
        exp_samples: [{ labels: '{machine="filler"}', value: 5700 }]

  - name: an outage, a restart from 0 and a first scrape inside the hour change no ratio
    interval: 1m
    input_series:
      - { series: 'packgate_report_seconds_total{machine="outage",counts_as="running"}', values: 0+45x20 900x29 945+45x19 }
      - { series: 'packgate_report_seconds_total{machine="outage",counts_as="failure"}', values: 0+15x20 300x29 315+15x19 }
      - { series: 'packgate_report_rated_seconds_total{machine="outage"}', values: 0+45x20 900x29 945+45x19 }
      - { series: 'packgate_report_ideal_seconds_total{machine="outage"}', values: 0+40.5x20 810x29 850.5+40.5x19 }
      - { series: 'packgate_report_inspected_total{machine="outage"}', values: 0+675x20 13500x29 14175+675x19 }
      - { series: 'packgate_report_defective_total{machine="outage"}', values: 0+6.75x20 135x29 141.75+6.75x19 }
      - { series: 'packml_processed_total{machine="outage"}', values: 0+675x20 13500x29 34425+675x19 }
      - { series: 'packgate_report_seconds_total{machine="restarted",counts_as="running"}', values: 0+45x30 stale _x4 0+45x34 }
      - { series: 'packgate_report_seconds_total{machine="restarted",counts_as="failure"}', values: 0+15x30 stale _x4 0+15x34 }
      - { series: 'packgate_report_rated_seconds_total{machine="restarted"}', values: 0+45x30 stale _x4 0+45x34 }
      - { series: 'packgate_report_ideal_seconds_total{machine="restarted"}', values: 0+40.5x30 stale _x4 0+40.5x34 }
      - { series: 'packgate_report_inspected_total{machine="restarted"}', values: 0+675x30 stale _x4 0+675x34 }
      - { series: 'packgate_report_defective_total{machine="restarted"}', values: 0+6.75x30 stale _x4 0+6.75x34 }
      - { series: 'packgate_report_seconds_total{machine="new",counts_as="running"}', values: _x50 45000+45x20 }
      - { series: 'packgate_report_seconds_total{machine="new",counts_as="failure"}', values: _x50 15000+15x20 }
      - { series: 'packgate_report_rated_seconds_total{machine="new"}', values: _x50 45000+45x20 }
      - { series: 'packgate_report_ideal_seconds_total{machine="new"}', values: _x50 40500+40.5x20 }
      - { series: 'packgate_report_inspected_total{machine="new"}', values: _x50 675000+675x20 }
      - { series: 'packgate_report_defective_total{machine="new"}', values: _x50 6750+6.75x20 }
    promql_expr_test:
      - expr: round(1e5 * machine:packml_oee:ratio1h)
        eval_time: 70m
        exp_samples:
          - { labels: '{machine="outage"}', value: 66825 }
          - { labels: '{machine="restarted"}', value: 66825 }
          - { labels: '{machine="new"}', value: 66825 }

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

  - name: a pulse that may stand is critical, a wrong clock a warning, and neither fires if it is soon over
    interval: 1m
    input_series:
      - { series: 'packgate_fault{instance="a",part="pulses"}', values: 0 1x9 }
      - { series: 'packgate_fault{instance="a",part="clock"}', values: 0 1x9 }
      - { series: 'packgate_fault{instance="b",part="pulses"}', values: 0 1 0x8 }
      - { series: 'packgate_fault{instance="b",part="clock"}', values: 0 1x3 0x5 }
    promql_expr_test:
      - expr: count by (instance, part, severity) (count_over_time(ALERTS{alertstate="firing"}[10m]))
        eval_time: 10m
        exp_samples:
          - { labels: '{instance="a",part="pulses",severity="critical"}', value: 1 }
          - { labels: '{instance="a",part="clock",severity="warning"}', value: 1 }

  - name: a queue's first drop fires, but not old drops that Prometheus sees for the first time
    interval: 1m
    input_series:
      - { series: 'packgate_build_info{instance="a"}', values: 1x30 }
      - { series: 'packgate_dropped_total{instance="a",queue="command_log"}', values: _x15 1x15 }
      - { series: 'packgate_build_info{instance="b"}', values: _x15 1x15 }
      - { series: 'packgate_dropped_total{instance="b",queue="log"}', values: _x15 9x15 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS)
        eval_time: 16m
        exp_samples: [{ labels: '{alertname="PackgateDropping",instance="a"}', value: 1 }]
      - { expr: ALERTS, eval_time: 26m, exp_samples: [] }

  - name: no alert for a machine that is aborted in unplanned time, or for five reconnects
    interval: 1m
    input_series:
      - { series: 'packml_state{machine="filler",state="Aborted"}', values: 1x20 }
      - { series: 'packgate_report_seconds_total{machine="filler",counts_as="unplanned"}', values: 0+60x20 }
      - { series: 'packgate_reconnects_total{machine="filler"}', values: _x5 3x4 8x10 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 15m, exp_samples: [] }

  - name: machines in trouble, beside one that is only starved and blinks once
    interval: 1m
    input_series:
      - { series: 'packgate_machine_up{machine="labeller",line="1"}', values: 1 0x20 }
      - { series: 'packml_state{machine="filler",state="Held"}', values: 1x12 0x8 }
      - { series: 'packml_state{machine="filler",state="Aborted"}', values: 0x12 1x8 }
      - { series: 'packgate_report_seconds_total{machine="filler",counts_as="unplanned"}', values: 600x20 }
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
