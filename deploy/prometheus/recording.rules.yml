# Figures of the last hour for each machine. A ratio whose inputs a machine lacks has no series.
groups:
  - name: packgate.recording
    rules:
      - record: machine:packml_planned_seconds:increase1h
        expr: sum without (mode, state) (increase(packml_state_seconds_total{mode!~"Invalid|Maintenance|Clean"}[1h]))
      - record: machine:packml_running_seconds:increase1h
        expr: >-
          sum without (mode, state)
          (increase(packml_state_seconds_total{mode!~"Invalid|Maintenance|Clean", state="Execute"}[1h]))
      - record: machine:packml_processed:increase1h
        expr: increase(packml_processed_total[1h])
      - record: machine:packml_good:increase1h
        expr: increase(packml_processed_total[1h]) - increase(packml_defective_total[1h]) or increase(packml_good_total[1h])
      - record: machine:packml_design_items_per_second:avg1h
        expr: avg_over_time(packml_design_speed[1h]) / 60

      - record: machine:packml_availability:ratio1h
        expr: machine:packml_running_seconds:increase1h / (machine:packml_planned_seconds:increase1h > 0)
      - record: machine:packml_performance:ratio1h
        expr: >-
          machine:packml_processed:increase1h
          / (machine:packml_design_items_per_second:avg1h * machine:packml_running_seconds:increase1h > 0)
      - record: machine:packml_quality:ratio1h
        expr: clamp(machine:packml_good:increase1h / (machine:packml_processed:increase1h > 0), 0, 1)
      # The product of the three, in a form that is 0 rather than absent for a machine that stood still.
      - record: machine:packml_oee:ratio1h
        expr: >-
          machine:packml_good:increase1h
          / (machine:packml_design_items_per_second:avg1h * machine:packml_planned_seconds:increase1h > 0)
