# Figures of the last hour for each machine, worked out from the terms of the gateway's own reports.
# A ratio whose inputs a machine lacks has no series.
#
# The two sides of a ratio are series that begin and end together. So what increase() misses before a series' first
# scrape, or adds at the ends of the hour, is missed or added on both sides.
groups:
  - name: packgate.recording
    rules:
      - record: machine:packml_planned_seconds:increase1h
        expr: sum without (counts_as) (increase(packgate_report_seconds_total{counts_as!="unplanned"}[1h]))
      - record: machine:packml_running_seconds:increase1h
        expr: sum without (counts_as) (increase(packgate_report_seconds_total{counts_as="running"}[1h]))
      # These two include the items of unplanned time and of time without data, so no ratio uses them.
      - record: machine:packml_processed:increase1h
        expr: >-
          increase(packml_processed_total[1h])
          or increase(packml_good_total[1h]) + increase(packml_defective_total[1h])
      - record: machine:packml_good:increase1h
        expr: >-
          increase(packml_good_total[1h])
          or clamp_min(increase(packml_processed_total[1h]) - increase(packml_defective_total[1h]), 0)
      - record: machine:packml_design_items_per_second:avg1h
        expr: avg_over_time(packml_design_speed[1h]) / 60

      - record: machine:packml_availability:ratio1h
        expr: machine:packml_running_seconds:increase1h / (machine:packml_planned_seconds:increase1h > 0)
      - record: machine:packml_performance:ratio1h
        expr: >-
          increase(packgate_report_ideal_seconds_total[1h]) / (increase(packgate_report_rated_seconds_total[1h]) > 0)
      # By the good counter, or else by the reject counter; but not by one that was there for only some of the items.
      - record: machine:packml_quality:ratio1h
        expr: >-
          clamp(
            increase(packgate_report_good_total[1h]) / (increase(packgate_report_inspected_total[1h]) > 0)
              and count_over_time(packgate_report_good_total[1h])
                >= count_over_time(packgate_report_inspected_total[1h])
            or 1 - increase(packgate_report_defective_total[1h]) / (increase(packgate_report_inspected_total[1h]) > 0)
              and count_over_time(packgate_report_defective_total[1h])
                >= count_over_time(packgate_report_inspected_total[1h]),
          0, 1)
      # A machine that made nothing has no quality. Its OEE is 0 if it has the counters and a design speed.
      - record: machine:packml_oee:ratio1h
        expr: >-
          machine:packml_availability:ratio1h * machine:packml_performance:ratio1h * machine:packml_quality:ratio1h
          or (
            (machine:packml_availability:ratio1h == 0 or machine:packml_performance:ratio1h == 0)
            and count_over_time(packgate_report_inspected_total[1h])
            and machine:packml_design_items_per_second:avg1h
          )
