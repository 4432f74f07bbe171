# promtool test rules docker/prometheus/alerts.test.yml
# Each check lists every alert that fires at that moment, so an unexpected one fails it too.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: A single flag informs, and only for a while
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_judged_events_total{job="stream-icp", instance="a"}', values: 0+1000x60}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0x30 1x30}
    promql_expr_test:
      - expr: &firing 'group without (alertstate) (ALERTS{alertstate="firing"})'
        eval_time: 33m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
      - {expr: *firing, eval_time: 40m, exp_samples: []}

  - name: A stream with 2% fraud never pages, with or without a baseline
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_judged_events_total{job="stream-icp", instance="a"}', values: 0+10000x120}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+220x120}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
      - expr: *firing
        eval_time: 18m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
      - expr: *firing
        eval_time: 2h
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}

  - name: A few chance flags in a trickle do not page
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_judged_events_total{job="stream-icp", instance="a"}', values: 0+10x60}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0x30 8x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 34m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}

  - name: A burst pages before there is a baseline, and ends
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_judged_events_total{job="stream-icp", instance="a"}', values: 0+1000x30}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+20x5 400+300x2 1020+20x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
      - expr: *firing
        eval_time: 8m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
          - {value: 1, labels: '{alertname="StreamICPFlagRateSurge", severity="critical", job="stream-icp"}'}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}

  - name: Where fraud is rare, 2% is a surge
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_judged_events_total{job="stream-icp", instance="a"}', values: 0+10000x80}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+15x60 1100+200x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 60m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
      - expr: *firing
        eval_time: 65m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
          - {value: 1, labels: '{alertname="StreamICPFlagRateSurge", severity="critical", job="stream-icp"}'}

  - name: More traffic with the same share is no surge
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_judged_events_total{job="stream-icp", instance="a"}', values: 0+1000x60 80000+20000x20}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+20x60 1600+400x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 66m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}

  - name: A worker's restart is no surge
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_judged_events_total{job="stream-icp", instance="a"}', values: 0+10000x60 0+10000x20}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+200x60 0+200x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 64m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}

  - name: Drift on one worker outlasts a restart, and clears
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_drift_alarm{job="stream-icp", instance="a"}', values: 0x20 1x15 0 1x10 0x30}
      - {series: 'stream_icp_drift_alarm{job="stream-icp", instance="b"}', values: 0x80}
    promql_expr_test:
      - {expr: *firing, eval_time: 23m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPCalibrationDrift", severity="warning", job="stream-icp"}'}
      - expr: *firing
        eval_time: 37m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPCalibrationDrift", severity="warning", job="stream-icp"}'}
      - {expr: *firing, eval_time: 60m, exp_samples: []}

  - name: Too few small p-values
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_drift_ratio{job="stream-icp", instance="a"}', values: 0.9x30 0.1x40}
    promql_expr_test:
      - {expr: *firing, eval_time: 30m, exp_samples: []}
      - expr: *firing
        eval_time: 60m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPFewSmallPValues", severity="warning", job="stream-icp"}'}

  - name: A window too large for its calibration set
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_min_flags{job="stream-icp", instance="a"}', values: 5x20 6x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPWindowTooLarge", severity="warning", job="stream-icp"}'}

  - name: One failed refit is quiet, two are not, and a success ends it
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_refits_total{job="stream-icp", instance="a", outcome="failed"}', values: 0x130 1x20 2x50}
      - {series: 'stream_icp_refits_total{job="stream-icp", instance="a", outcome="published"}', values: 0x170 1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 150m, exp_samples: []}
      - expr: *firing
        eval_time: 165m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPRefitsFailing", severity="warning", job="stream-icp"}'}
      - {expr: *firing, eval_time: 175m, exp_samples: []}

  - name: A refused version warns until the refusals end
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_model_refusals_total{job="stream-icp", instance="a"}', values: 0x10 1+1x9 10x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - {expr: *firing, eval_time: 27m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPModelRefused", severity="warning", job="stream-icp", instance="a"}'}

  - name: One worker down warns, and all down pages
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x10 0x30}
      - {series: 'up{job="stream-icp", instance="b"}', values: 1x20 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 12m, exp_samples: []}
      - expr: *firing
        eval_time: 18m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPWorkerDown", severity="warning", job="stream-icp", instance="a"}'}
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPWorkerDown", severity="warning", job="stream-icp", instance="a"}'}
          - {value: 1, labels: '{alertname="StreamICPNoWorkers", severity="critical", job="stream-icp"}'}

  - name: Targets that vanish page, and another job's do not count
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x10 stale}
      - {series: 'up{job="other", instance="c"}', values: 1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPNoWorkers", severity="critical", job="stream-icp"}'}

  - name: One restart is quiet, and a crash loop pages although the worker is never down for long
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x20 0 1 0 1 0 1 0 1 0 1}
      - {series: 'stream_icp_process_start_time_seconds{job="stream-icp", instance="a"}', values: 1x2 2x17 stale 3 stale 4 stale 5 stale 6 stale 7}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 29m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPWorkerRestarting", severity="critical", job="stream-icp", instance="a"}'}

  - name: A group that reads nothing pages; a rebalance, a spare worker and a worker on files do not
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_partitions{job="stream-icp", instance="a"}', values: 4x10 0 0 4x10 0x20}
      - {series: 'stream_icp_partitions{job="stream-icp", instance="spare"}', values: 0x50}
      - {series: 'stream_icp_partitions{job="stream-icp-files", instance="c"}', values: 0x50}
      - {series: 'stream_icp_run_info{job="stream-icp-files", instance="c", procedure="conditional", connector="files"}', values: 1x200}
    promql_expr_test:
      - {expr: *firing, eval_time: 12m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPNoPartitions", severity="critical", job="stream-icp"}'}

  - name: A busy stream that falls silent warns, and a trickle that pauses does not
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_events_total{job="stream-icp", instance="a"}', values: 0+1000x60 60000x30}
      - {series: 'stream_icp_events_total{job="stream-icp-trickle", instance="c"}', values: 0+2x60 120x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 70m, exp_samples: []}
      - expr: *firing
        eval_time: 80m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPNoEvents", severity="warning", job="stream-icp"}'}

  - name: A stalled loop pages
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_healthy{job="stream-icp", instance="a"}', values: 1x10 0x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 13m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPWorkerStalled", severity="critical", job="stream-icp", instance="a"}'}

  - name: A lost broker pages, unless it is soon back
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_connected{job="stream-icp", instance="a"}', values: 1x5 0 0 1x5 0x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 7m, exp_samples: []}
      - expr: *firing
        eval_time: 18m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPBrokerUnreachable", severity="critical", job="stream-icp", instance="a"}'}

  - name: Lag that grows warns, and a backlog that shrinks does not
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_consumer_lag{job="stream-icp", instance="a"}', values: 900000-30000x30 0+500x40}
    promql_expr_test:
      - {expr: *firing, eval_time: 25m, exp_samples: []}
      - expr: *firing
        eval_time: 60m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPLagGrowing", severity="warning", job="stream-icp"}'}

  - name: Commits that keep failing warn, and one failure does not
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_events_total{job="stream-icp", instance="a"}', values: 0+10x60}
      - {series: 'stream_icp_commit_failures_total{job="stream-icp", instance="a"}', values: 0x5 1x20 2+1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - {expr: *firing, eval_time: 20m, exp_samples: []}
      - expr: *firing
        eval_time: 45m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPCommitsFailing", severity="warning", job="stream-icp", instance="a"}'}

  - name: Dead letters warn above 1% of events
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_events_total{job="stream-icp", instance="a"}', values: 0+10000x60}
      - {series: 'stream_icp_dead_letters_total{job="stream-icp", instance="a", input="events", cause="invalid_json"}', values: 0+20x30 1000+400x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 30m, exp_samples: []}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPDeadLettersRising", severity="warning", job="stream-icp", input="events"}'}

  - name: Unusable labels are weighed against labels
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_events_total{job="stream-icp", instance="a"}', values: 0+10000x30}
      - {series: 'stream_icp_labels_total{job="stream-icp", instance="a", label="outlier"}', values: 0+10x30}
      - {series: 'stream_icp_dead_letters_total{job="stream-icp", instance="a", input="labels", cause="invalid_label"}', values: 0+2x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPDeadLettersRising", severity="warning", job="stream-icp", input="labels"}'}

  - name: Mostly dead letters page while they keep coming
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_dead_letter_ratio{job="stream-icp", instance="a"}', values: 0x10 1x40}
      - {series: 'stream_icp_dead_letters_total{job="stream-icp", instance="a", input="events", cause="invalid_json"}', values: 0x10 100x10 200+100x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 15m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPMostlyDeadLetters", severity="critical", job="stream-icp", instance="a"}'}

  - name: Windows that are expected to fill the queue with false flags get the advice to use online
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_alpha{job="stream-icp", instance="a"}', values: 0.1x200}
      - {series: 'stream_icp_run_info{job="stream-icp", instance="a", procedure="conditional", connector="kafka"}', values: 1x200}
      - {series: 'stream_icp_run_info{job="stream-icp-other", instance="a", procedure="online", connector="kafka"}', values: 1x200}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+50x60}
      - {series: 'stream_icp_expected_false_flags_total{job="stream-icp", instance="a"}', values: 0+9x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
          - {value: 1, labels: '{alertname="StreamICPQueueTooDirty", severity="warning", job="stream-icp", evidence="expected"}'}
    alert_rule_test:
      - eval_time: 40m
        alertname: StreamICPQueueTooDirty
        exp_alerts:
          - exp_labels: {job: stream-icp, severity: warning, evidence: expected}
            exp_annotations:
              runbook_url: docs/runbook.md#streamicpqueuetoodirty
              summary: >-
                The expected false share of the past day's cases is 18%.
                Use --procedure online, which holds the level for the whole queue.

  - name: Under online, an expected excess comes from the allowance
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_alpha{job="stream-icp", instance="a"}', values: 0.1x200}
      - {series: 'stream_icp_run_info{job="stream-icp", instance="a", procedure="online", connector="kafka"}', values: 1x200}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+10x60}
      - {series: 'stream_icp_expected_false_flags_total{job="stream-icp", instance="a"}', values: 0+9x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
          - {value: 1, labels: '{alertname="StreamICPQueueTooDirty", severity="warning", job="stream-icp", evidence="expected"}'}
    alert_rule_test:
      - eval_time: 40m
        alertname: StreamICPQueueTooDirty
        exp_alerts:
          - exp_labels: {job: stream-icp, severity: warning, evidence: expected}
            exp_annotations:
              runbook_url: docs/runbook.md#streamicpqueuetoodirty
              summary: >-
                The expected false share of the past day's cases is 90%.
                Few outliers are being found, so lower the allowance.

  - name: Under online, verdicts show what the thresholds do not
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_alpha{job="stream-icp", instance="a"}', values: 0.1x200}
      - {series: 'stream_icp_run_info{job="stream-icp", instance="a", procedure="online", connector="kafka"}', values: 1x200}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+50x60}
      - {series: 'stream_icp_expected_false_flags_total{job="stream-icp", instance="a"}', values: 0+5x60}
      - {series: 'stream_icp_reviewed_flags_total{job="stream-icp", instance="a", verdict="confirmed"}', values: 0+6x60}
      - {series: 'stream_icp_reviewed_flags_total{job="stream-icp", instance="a", verdict="false"}', values: 0+4x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
          - {value: 1, labels: '{alertname="StreamICPQueueTooDirty", severity="warning", job="stream-icp", evidence="reviewed"}'}
    alert_rule_test:
      - eval_time: 40m
        alertname: StreamICPQueueTooDirty
        exp_alerts:
          - exp_labels: {job: stream-icp, severity: warning, evidence: reviewed}
            exp_annotations:
              runbook_url: docs/runbook.md#streamicpqueuetoodirty
              summary: >-
                The reviewed false share of the past day's cases is 40%.
                Look for drift or a broken field.

  - name: A long queue a little over the level is quiet
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_alpha{job="stream-icp", instance="a"}', values: 0.1x200}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+5000x60}
      - {series: 'stream_icp_expected_false_flags_total{job="stream-icp", instance="a"}', values: 0+550x60}
      - {series: 'stream_icp_reviewed_flags_total{job="stream-icp", instance="a", verdict="confirmed"}', values: 0+880x60}
      - {series: 'stream_icp_reviewed_flags_total{job="stream-icp", instance="a", verdict="false"}', values: 0+120x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 60m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}

  - name: Six false flags among 25, and an expected one among none, are chance
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_alpha{job="stream-icp", instance="a"}', values: 0.1x200}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0x60}
      - {series: 'stream_icp_expected_false_flags_total{job="stream-icp", instance="a"}', values: 0+0.1x60}
      - {series: 'stream_icp_reviewed_flags_total{job="stream-icp", instance="a", verdict="confirmed"}', values: 0x5 19x55}
      - {series: 'stream_icp_reviewed_flags_total{job="stream-icp", instance="a", verdict="false"}', values: 0x5 6x55}
    promql_expr_test:
      - {expr: *firing, eval_time: 60m, exp_samples: []}

  - name: A store that cannot be written warns, unless it is soon back
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_store_writable{job="stream-icp", instance="a", writing="labels"}', values: 1x5 0 1x5 0x10 1x5}
      - {series: 'stream_icp_store_writable{job="stream-icp", instance="a", writing="events"}', values: 1x40}
    promql_expr_test:
      - {expr: *firing, eval_time: 6m, exp_samples: []}
      - expr: *firing
        eval_time: 18m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPStoreUnwritable", severity="warning", job="stream-icp", instance="a", writing="labels"}'}
      - {expr: *firing, eval_time: 26m, exp_samples: []}

  - name: Labels that are given up warn above 5%
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_labels_total{job="stream-icp", instance="a", label="outlier"}', values: 0+100x90}
      - {series: 'stream_icp_expired_labels_total{job="stream-icp", instance="a"}', values: 0+1x60 100+40x29}
    promql_expr_test:
      - {expr: *firing, eval_time: 60m, exp_samples: []}
      - expr: *firing
        eval_time: 80m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPLabelsExpired", severity="warning", job="stream-icp"}'}

  - name: A held version warns until it is approved
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_held_version{job="stream-icp", instance="a"}', values: 0x5 4x10 0x10}
      - {series: 'stream_icp_held_version{job="stream-icp", instance="b"}', values: 0x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 8m, exp_samples: []}
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPVersionHeld", severity="warning", job="stream-icp"}'}
      - {expr: *firing, eval_time: 20m, exp_samples: []}

  - name: A held or failed recalibration warns, and a published one does not
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_recalibrations_total{job="stream-icp", instance="a", outcome="published"}', values: 0x5 1x30}
      - {series: 'stream_icp_recalibrations_total{job="stream-icp", instance="a", outcome="held"}', values: 0x10 1x25}
      - {series: 'stream_icp_recalibrations_total{job="stream-icp", instance="a", outcome="failed"}', values: 0x20 1x15}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPRecalibrationNotApplied", severity="warning", job="stream-icp", outcome="held"}'}
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPRecalibrationNotApplied", severity="warning", job="stream-icp", outcome="held"}'}
          - {value: 1, labels: '{alertname="StreamICPRecalibrationNotApplied", severity="warning", job="stream-icp", outcome="failed"}'}

  - name: Different digests warn, but not during a refit or while a worker loads
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_model_digest{job="stream-icp", instance="a"}', values: 7x5 8x60}
      - {series: 'stream_icp_model_digest{job="stream-icp", instance="b"}', values: 7x7 8x20 9x30}
      - {series: 'stream_icp_model_digest{job="stream-icp", instance="c"}', values: 0x60}
      - {series: 'stream_icp_model_digest{job="stream-icp-other", instance="a"}', values: 5x60}
    promql_expr_test:
      - {expr: *firing, eval_time: 7m, exp_samples: []}
      - {expr: *firing, eval_time: 25m, exp_samples: []}
      - expr: *firing
        eval_time: 45m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPWorkersDisagree", severity="warning", job="stream-icp"}'}

  - name: One worker can tell that another, which is not scraped, has another store
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_group_agrees{job="stream-icp", instance="a"}', values: 1x5 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPWorkersDisagree", severity="warning", job="stream-icp"}'}

  - name: A stream whose workers all vanish pages although another's remain, and a replaced worker does not
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x10 stale}
      - {series: 'up{job="stream-icp-other", instance="old"}', values: 1x10 stale}
      - {series: 'up{job="stream-icp-other", instance="new"}', values: _x12 1x60}
    promql_expr_test:
      - {expr: *firing, eval_time: 12m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPNoWorkers", severity="critical", job="stream-icp"}'}
      - expr: *firing
        eval_time: 60m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPNoWorkers", severity="critical", job="stream-icp"}'}

  - name: No stream at all pages
    interval: 1m
    input_series:
      - {series: 'up{job="other", instance="a"}', values: 1x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPNoWorkers", severity="critical"}'}

  - name: A first deployment that never gets a partition pages
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_run_info{job="stream-icp", instance="a", procedure="conditional", connector="kafka"}', values: 1x200}
      - {series: 'stream_icp_partitions{job="stream-icp", instance="a"}', values: 0x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 3m, exp_samples: []}
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPNoPartitions", severity="critical", job="stream-icp"}'}

  - name: Another connector pages when it loses the partitions that it had
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_run_info{job="stream-icp", instance="a", procedure="conditional", connector="ledger"}', values: 1x200}
      - {series: 'stream_icp_partitions{job="stream-icp", instance="a"}', values: 2x10 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 12m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPNoPartitions", severity="critical", job="stream-icp"}'}

  - name: A worker that stays unready warns, and one that restores its profiles does not
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_ready{job="stream-icp", instance="a"}', values: 0x8 1x5 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 8m, exp_samples: []}
      - expr: *firing
        eval_time: 32m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPWorkerNotReady", severity="warning", job="stream-icp", instance="a"}'}

  - name: A lost registry pages, unless it is soon back
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_registry_reachable{job="stream-icp", instance="a"}', values: 1x5 0 0 1x5 0x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 7m, exp_samples: []}
      - expr: *firing
        eval_time: 18m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPRegistryUnreachable", severity="critical", job="stream-icp", instance="a"}'}

  - name: Commits that all fail page, and one failure before a silence does not
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_events_total{job="stream-icp", instance="a"}', values: 0+10x4 40x40}
      - {series: 'stream_icp_commit_failures_total{job="stream-icp", instance="a"}', values: 0x5 1x14 2+5x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 7m, exp_samples: []}
      - {expr: *firing, eval_time: 8m, exp_samples: []}
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 26m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPNothingCommitted", severity="critical", job="stream-icp", instance="a"}'}

  - name: Skipped events page for an hour
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_skipped_events_total{job="stream-icp", instance="a"}', values: 0x70 2000x90}
    promql_expr_test:
      - {expr: *firing, eval_time: 70m, exp_samples: []}
      - expr: *firing
        eval_time: 72m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPEventsSkipped", severity="critical", job="stream-icp"}'}
      - {expr: *firing, eval_time: 135m, exp_samples: []}

  - name: So do those that a worker counted before its first scrape
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_skipped_events_total{job="stream-icp", instance="a"}', values: _x5 2000x90}
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPEventsSkipped", severity="critical", job="stream-icp"}'}
      - {expr: *firing, eval_time: 70m, exp_samples: []}

  - name: An absent field warns, and the drift alert then names it
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_drift_alarm{job="stream-icp", instance="a"}', values: 1x60}
      - {series: 'stream_icp_field_absent{job="stream-icp", instance="a", field="amount"}', values: _x20 1x20 stale}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPCalibrationDrift", severity="warning", job="stream-icp"}'}
          - {value: 1, labels: '{alertname="StreamICPFieldAbsent", severity="warning", job="stream-icp", field="amount"}'}
      - expr: *firing
        eval_time: 50m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPCalibrationDrift", severity="warning", job="stream-icp"}'}
    alert_rule_test:
      - eval_time: 15m
        alertname: StreamICPCalibrationDrift
        exp_alerts:
          - exp_labels: {job: stream-icp, severity: warning}
            exp_annotations:
              runbook_url: docs/runbook.md#streamicpcalibrationdrift
              summary: >-
                Small p-values are more frequent than calibration allows, so the guarantee may have lapsed.
      - eval_time: 30m
        alertname: StreamICPCalibrationDrift
        exp_alerts:
          - exp_labels: {job: stream-icp, severity: warning}
            exp_annotations:
              runbook_url: docs/runbook.md#streamicpcalibrationdrift
              summary: >-
                Small p-values are more frequent than calibration allows, so the guarantee may have lapsed.
                Mend the producer, whose events lack "amount".

  - name: Miskeyed events and dropped profiles warn
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_miskeyed_events_total{job="stream-icp", instance="a"}', values: 0x10 1+1x5 6x40}
      - {series: 'stream_icp_dropped_profiles_total{job="stream-icp", instance="a"}', values: 0x40 500x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPEventsMiskeyed", severity="warning", job="stream-icp"}'}
      - expr: *firing
        eval_time: 45m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPProfilesDropped", severity="warning", job="stream-icp"}'}

  - name: Under online no window is too large
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_run_info{job="stream-icp", instance="a", procedure="online", connector="kafka"}', values: 1x200}
      - {series: 'stream_icp_min_flags{job="stream-icp", instance="a"}', values: 50x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}

  - name: Updates, tombstones and skipped messages are no trouble
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_events_total{job="stream-icp", instance="a"}', values: 0+100x30}
      - {series: 'stream_icp_dead_letter_ratio{job="stream-icp", instance="a"}', values: 1x30}
      - {series: 'stream_icp_dead_letters_total{job="stream-icp", instance="a", input="events", cause="row_change"}', values: 0+500x30}
      - {series: 'stream_icp_dead_letters_total{job="stream-icp", instance="a", input="events", cause="tombstone"}', values: 0+500x30}
      - {series: 'stream_icp_dead_letters_total{job="stream-icp", instance="a", input="events", cause="skipped"}', values: 0+500x30}
      - {series: 'stream_icp_dead_letters_total{job="stream-icp", instance="a", input="labels", cause="skipped"}', values: 0+500x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}

  - name: A price that stays high warns, through a restart, until it falls
    interval: 5m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_threshold_price{job="stream-icp", instance="a"}', values: 1x5 9x20 1 9x60 1x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 6h, exp_samples: []}
      - expr: *firing
        eval_time: 7h
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPPriceHigh", severity="warning", job="stream-icp"}'}
      - {expr: *firing, eval_time: 8h, exp_samples: []}

  - name: The level counts cases, so many false flags in a few false cases are no trouble
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_alpha{job="stream-icp", instance="a"}', values: 0.1x200}
      - {series: 'stream_icp_run_info{job="stream-icp", instance="a", procedure="online", connector="kafka"}', values: 1x200}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+50x60}
      - {series: 'stream_icp_cases_total{job="stream-icp", instance="a", action="review"}', values: 0+20x60}
      - {series: 'stream_icp_expected_false_cases_total{job="stream-icp", instance="a"}', values: 0+2x60}
      - {series: 'stream_icp_reviewed_flags_total{job="stream-icp", instance="a", verdict="confirmed"}', values: 0+18x60}
      - {series: 'stream_icp_reviewed_flags_total{job="stream-icp", instance="a", verdict="false"}', values: 0+32x60}
      - {series: 'stream_icp_reviewed_cases_total{job="stream-icp", instance="a", verdict="confirmed"}', values: 0+18x60}
      - {series: 'stream_icp_reviewed_cases_total{job="stream-icp", instance="a", verdict="false"}', values: 0+2x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}

  - name: A budget's queue that is nine tenths false, as forecast, raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_alpha{job="stream-icp", instance="a"}', values: 0.1x200}
      - {series: 'stream_icp_run_info{job="stream-icp", instance="a", procedure="online", connector="kafka"}', values: 1x200}
      - {series: 'stream_icp_budget{job="stream-icp", instance="a"}', values: 50000x200}
      - {series: 'stream_icp_judged_events_total{job="stream-icp", instance="a"}', values: 0+300x60}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+40x60}
      - {series: 'stream_icp_cases_total{job="stream-icp", instance="a", action="review"}', values: 0+30x60}
      - {series: 'stream_icp_cases_total{job="stream-icp", instance="a", action="block"}', values: 0x60}
      - {series: 'stream_icp_held_back_events_total{job="stream-icp", instance="a"}', values: 0x60}
      - {series: 'stream_icp_expected_false_flags_total{job="stream-icp", instance="a"}', values: 0+36x60}
      - {series: 'stream_icp_expected_false_cases_total{job="stream-icp", instance="a"}', values: 0+27x60}
      - {series: 'stream_icp_reviewed_cases_total{job="stream-icp", instance="a", verdict="confirmed"}', values: 0+3x60}
      - {series: 'stream_icp_reviewed_cases_total{job="stream-icp", instance="a", verdict="false"}', values: 0+27x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}

  - name: A budget's queue that is far worse than its forecast warns
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_alpha{job="stream-icp", instance="a"}', values: 0.1x200}
      - {series: 'stream_icp_run_info{job="stream-icp", instance="a", procedure="online", connector="kafka"}', values: 1x200}
      - {series: 'stream_icp_budget{job="stream-icp", instance="a"}', values: 50000x200}
      - {series: 'stream_icp_judged_events_total{job="stream-icp", instance="a"}', values: 0+300x60}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+40x60}
      - {series: 'stream_icp_cases_total{job="stream-icp", instance="a", action="review"}', values: 0+30x60}
      - {series: 'stream_icp_cases_total{job="stream-icp", instance="a", action="block"}', values: 0x60}
      - {series: 'stream_icp_expected_false_cases_total{job="stream-icp", instance="a"}', values: 0+9x60}
      - {series: 'stream_icp_reviewed_cases_total{job="stream-icp", instance="a", verdict="confirmed"}', values: 0+3x60}
      - {series: 'stream_icp_reviewed_cases_total{job="stream-icp", instance="a", verdict="false"}', values: 0+27x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
          - {value: 1, labels: '{alertname="StreamICPQueueTooDirty", severity="warning", job="stream-icp", evidence="reviewed"}'}

  - name: A spent budget warns, and pages when far more is held back than is usually flagged
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_alpha{job="stream-icp", instance="a"}', values: 0.1x200}
      - {series: 'stream_icp_run_info{job="stream-icp", instance="a", procedure="online", connector="kafka"}', values: 1x200}
      - {series: 'stream_icp_budget{job="stream-icp", instance="a"}', values: 50000x200}
      - {series: 'stream_icp_judged_events_total{job="stream-icp", instance="a"}', values: 0+300x60}
      - {series: 'stream_icp_flags_total{job="stream-icp", instance="a"}', values: 0+40x60}
      - {series: 'stream_icp_cases_total{job="stream-icp", instance="a", action="review"}', values: 0+30x60}
      - {series: 'stream_icp_cases_total{job="stream-icp", instance="a", action="block"}', values: 0x60}
      - {series: 'stream_icp_held_back_events_total{job="stream-icp", instance="a"}', values: 0x10 1+1x19 300+300x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 8m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
          - {value: 1, labels: '{alertname="StreamICPBudgetSpent", severity="warning", job="stream-icp"}'}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPOutliersFlagged", severity="info", job="stream-icp"}'}
          - {value: 1, labels: '{alertname="StreamICPBudgetSpent", severity="warning", job="stream-icp"}'}
          - {value: 1, labels: '{alertname="StreamICPFlagRateSurge", severity="critical", job="stream-icp"}'}

  - name: A ceiling that holds pages, unless it is brief or its worker has no events
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_threshold_at_ceiling{job="stream-icp", instance="a"}', values: 0x10 1x2 0x26 1x30 0x30}
      - {series: 'stream_icp_events_total{job="stream-icp", instance="a"}', values: 0+10x100}
      - {series: 'stream_icp_threshold_at_ceiling{job="stream-icp", instance="b"}', values: 1x100}
      - {series: 'stream_icp_events_total{job="stream-icp", instance="b"}', values: 500x100}
    promql_expr_test:
      - {expr: *firing, eval_time: 22m, exp_samples: []}
      - {expr: *firing, eval_time: 50m, exp_samples: []}
      - expr: *firing
        eval_time: 60m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPThresholdAtCeiling", severity="critical", job="stream-icp"}'}
      - {expr: *firing, eval_time: 80m, exp_samples: []}

  - name: A broken field warns with its name and factor, and the drift alert names it
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_drift_alarm{job="stream-icp", instance="a"}', values: 1x30 0x40}
      - {series: 'stream_icp_field_broken{job="stream-icp", instance="a", field="amount"}', values: _x20 1x10 stale}
      - {series: 'stream_icp_field_factor{job="stream-icp", instance="a", field="amount"}', values: _x20 100x10 stale}
      - {series: 'stream_icp_field_broken{job="stream-icp", instance="a", field="card"}', values: _x20 1x10 stale}
    promql_expr_test:
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPCalibrationDrift", severity="warning", job="stream-icp"}'}
          - {value: 1, labels: '{alertname="StreamICPFieldBroken", severity="warning", job="stream-icp", field="amount"}'}
          - {value: 1, labels: '{alertname="StreamICPFieldBroken", severity="warning", job="stream-icp", field="card"}'}
      - {expr: *firing, eval_time: 50m, exp_samples: []}
    alert_rule_test:
      - eval_time: 25m
        alertname: StreamICPFieldBroken
        exp_alerts:
          - exp_labels: {job: stream-icp, severity: warning, field: amount}
            exp_annotations:
              runbook_url: docs/runbook.md#streamicpfieldbroken
              summary: >-
                The field "amount" has about 100 times its usual values.
                Mend the producer; nothing is learned meanwhile.
          - exp_labels: {job: stream-icp, severity: warning, field: card}
            exp_annotations:
              runbook_url: docs/runbook.md#streamicpfieldbroken
              summary: >-
                The field "card" has lost precision, has stopped, or holds almost no known id.
                Mend the producer; nothing is learned meanwhile.
      - eval_time: 25m
        alertname: StreamICPCalibrationDrift
        exp_alerts:
          - exp_labels: {job: stream-icp, severity: warning}
            exp_annotations:
              runbook_url: docs/runbook.md#streamicpcalibrationdrift
              summary: >-
                Small p-values are more frequent than calibration allows, so the guarantee may have lapsed.
                Mend the producer, which has changed "amount" "card".

  - name: A young deployment is quiet, and warns as soon as it deletes events for room
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_oldest_kept_event_age_seconds{job="stream-icp", instance="a"}', values: 0+60x30 1800x30}
      - {series: 'stream_icp_label_delay_seconds{job="stream-icp", instance="a"}', values: 86400x60}
      - {series: 'stream_icp_crowded_out_files_total{job="stream-icp", instance="a"}', values: 0x30 2x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 30m, exp_samples: []}
      - expr: *firing
        eval_time: 31m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPKeptEventsCrowdedOut", severity="warning", job="stream-icp"}'}
    alert_rule_test:
      - eval_time: 31m
        alertname: StreamICPKeptEventsCrowdedOut
        exp_alerts:
          - exp_labels: {job: stream-icp, severity: warning}
            exp_annotations:
              runbook_url: docs/runbook.md#streamicpkepteventscrowdedout
              summary: >-
                Kept events are deleted for room after 30m 0s, before their labels come.

  - name: Events deleted before the first scrape count too
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_oldest_kept_event_age_seconds{job="stream-icp", instance="a"}', values: 1800x10}
      - {series: 'stream_icp_label_delay_seconds{job="stream-icp", instance="a"}', values: 86400x10}
      - {series: 'stream_icp_crowded_out_files_total{job="stream-icp", instance="a"}', values: 2x10}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPKeptEventsCrowdedOut", severity="warning", job="stream-icp"}'}

  - name: Events may go for room once their labels have come
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_oldest_kept_event_age_seconds{job="stream-icp", instance="a"}', values: 90000x30}
      - {series: 'stream_icp_label_delay_seconds{job="stream-icp", instance="a"}', values: 86400x30}
      - {series: 'stream_icp_crowded_out_files_total{job="stream-icp", instance="a"}', values: 0+1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}

  - name: A rare contradicted label is quiet, and many warn
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_labels_total{job="stream-icp", instance="a"}', values: 0+100x60}
      - {series: 'stream_icp_contradicted_labels_total{job="stream-icp", instance="a"}', values: 0x10 1x20 1+50x28}
    promql_expr_test:
      - {expr: *firing, eval_time: 25m, exp_samples: []}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPLabelsContradicted", severity="warning", job="stream-icp"}'}

  - name: A surge of fraud labels pages until it is taken back
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_label_surge{job="stream-icp", instance="a"}', values: 0x10 5700x9 0x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPLabelSurge", severity="critical", job="stream-icp"}'}
      - {expr: *firing, eval_time: 25m, exp_samples: []}

  - name: Forgotten labels inform
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp", instance="a"}', values: 1x200}
      - {series: 'stream_icp_forgotten_labels_total{job="stream-icp", instance="a"}', values: 0x10 40x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPLabelsForgotten", severity="info", job="stream-icp"}'}

  - name: A replica that catches up is quiet while another is ready, and none that is ready pages
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp-serve", instance="a"}', values: 1x200}
      - {series: 'stream_icp_ready{job="stream-icp-serve", instance="a"}', values: 1x7 0x10}
      - {series: 'stream_icp_serve_stale_seconds{job="stream-icp-serve", instance="a"}', values: 0x7 60+60x10}
      - {series: 'stream_icp_ready{job="stream-icp-serve", instance="b"}', values: 0x20}
      - {series: 'stream_icp_serve_stale_seconds{job="stream-icp-serve", instance="b"}', values: 0+60x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 7m, exp_samples: []}
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPNoServerReady", severity="critical", job="stream-icp-serve"}'}

  - name: A short overload is quiet, and a lasting one pages
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp-serve", instance="a"}', values: 1x200}
      - {series: 'stream_icp_serve_requests_total{job="stream-icp-serve", instance="a", status="200"}', values: 0+6000x30}
      - {series: 'stream_icp_serve_requests_total{job="stream-icp-serve", instance="a", status="503"}', values: 0x5 500x9 500+500x15}
    promql_expr_test:
      - {expr: *firing, eval_time: 7m, exp_samples: []}
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 22m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPRequestsFailing", severity="critical", job="stream-icp-serve"}'}

  - name: Some bad events are quiet, and a wrong token pages
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp-serve", instance="a"}', values: 1x200}
      - {series: 'stream_icp_serve_requests_total{job="stream-icp-serve", instance="a", status="200"}', values: 0+600x10 6000x20}
      - {series: 'stream_icp_serve_requests_total{job="stream-icp-serve", instance="a", status="422"}', values: 0+60x10 600x20}
      - {series: 'stream_icp_serve_requests_total{job="stream-icp-serve", instance="a", status="401"}', values: 0x10 600+600x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 17m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPRequestsRefused", severity="critical", job="stream-icp-serve"}'}

  - name: Slow answers warn
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp-serve", instance="a"}', values: 1x200}
      - {series: 'stream_icp_serve_requests_total{job="stream-icp-serve", instance="a", status="200"}', values: 0+600x60}
      - {series: 'stream_icp_serve_latency_seconds_bucket{job="stream-icp-serve", instance="a", le="0.05"}', values: 0+599x20 12550+570x40}
      - {series: 'stream_icp_serve_latency_seconds_bucket{job="stream-icp-serve", instance="a", le="0.1"}', values: 0+600x60}
      - {series: 'stream_icp_serve_latency_seconds_bucket{job="stream-icp-serve", instance="a", le="+Inf"}', values: 0+600x60}
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPAnswersSlow", severity="warning", job="stream-icp-serve"}'}

  - name: A replica that has lost its topic warns
    interval: 1m
    input_series:
      - {series: 'up{job="stream-icp-serve", instance="a"}', values: 1x200}
      - {series: 'stream_icp_ready{job="stream-icp-serve", instance="a"}', values: 1x30}
      - {series: 'stream_icp_serve_stale_seconds{job="stream-icp-serve", instance="a"}', values: 0.2x10 60+60x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {value: 1, labels: '{alertname="StreamICPReplicaStale", severity="warning", job="stream-icp-serve", instance="a"}'}
