# critical pages, warning can wait for working hours, info only informs. One job is one consumer group, or its servers.
groups:
  - name: stream-icp-flags
    rules:
      - record: job:stream_icp_flags:increase5m
        expr: sum by (job) (increase(stream_icp_flags_total[5m]))
      - record: job:stream_icp_judged_events:increase5m
        expr: sum by (job) (increase(stream_icp_judged_events_total[5m]))
      # The share of events flagged over the past day, or 2% until that covers 10,000 events. The offset keeps a
      # surge out of its own baseline as it starts.
      - record: job:stream_icp_flags_per_event:usual
        expr: |
          sum by (job) (increase(stream_icp_flags_total[1d] offset 15m))
            / (sum by (job) (increase(stream_icp_judged_events_total[1d] offset 15m)) >= 10000)
          or 0.02 * group by (job) (stream_icp_judged_events_total)
      # The 20 keeps the chance flags of a quiet stream from paging.
      - record: job:stream_icp_flags:surge_threshold5m
        expr: 3 * job:stream_icp_flags_per_event:usual * job:stream_icp_judged_events:increase5m + 20

      - record: job:stream_icp_budget:max
        expr: max by (job) (stream_icp_budget) > 0
      # A budget sets the number of flags, so there a surge shows in what does not fit into it.
      - record: job:stream_icp_beyond_budget:increase5m
        expr: |
          sum by (job) (increase(stream_icp_held_back_events_total[5m]))
            + sum by (job) (increase(stream_icp_cases_total{action="block"}[5m]))
          and job:stream_icp_budget:max

      # A window with no outlier raises a false flag with chance up to alpha, so this one never pages.
      - alert: StreamICPOutliersFlagged
        expr: job:stream_icp_flags:increase5m > 0
        labels: {severity: info}
        annotations:
          summary: Events were flagged in the last five minutes.
          runbook_url: docs/runbook.md#streamicpoutliersflagged
      - alert: StreamICPFlagRateSurge
        expr: |
          (job:stream_icp_beyond_budget:increase5m or job:stream_icp_flags:increase5m unless job:stream_icp_budget:max)
            > job:stream_icp_flags:surge_threshold5m
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ printf "%.0f" $value }} flags in five minutes, over three times the usual share.'
          runbook_url: docs/runbook.md#streamicpflagratesurge
      # A lasting surge ends the alert above, but not this one. A worker without events keeps its last value.
      - alert: StreamICPThresholdAtCeiling
        expr: |
          group by (job) (
            avg_over_time(stream_icp_threshold_at_ceiling[10m]) > 0.5 and increase(stream_icp_events_total[1h]) > 0
          )
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: >-
            There are far more flags than history's fraud rate explains, and the threshold loosens no further.
            This is an attack or drift, and only a person can tell which.
          runbook_url: docs/runbook.md#streamicpthresholdatceiling

  - name: stream-icp-queue
    rules:
      # Two views of the past day's queue: all flags with the false ones to expect, and the flags that got a verdict.
      - record: job_evidence:stream_icp_flags:increase1d
        expr: sum by (job) (increase(stream_icp_flags_total[1d]))
        labels: {evidence: expected}
      - record: job_evidence:stream_icp_flags:increase1d
        expr: sum by (job) (increase(stream_icp_reviewed_flags_total[1d]))
        labels: {evidence: reviewed}
      - record: job_evidence:stream_icp_false_flags:increase1d
        expr: sum by (job) (increase(stream_icp_expected_false_flags_total[1d]))
        labels: {evidence: expected}
      - record: job_evidence:stream_icp_false_flags:increase1d
        expr: sum by (job) (increase(stream_icp_reviewed_flags_total{verdict="false"}[1d]))
        labels: {evidence: reviewed}
      # The same in cases, which the level counts. To a worker of an earlier release, each flag is a case.
      - record: job_evidence:stream_icp_cases:increase1d
        expr: |
          label_replace(sum by (job) (increase(stream_icp_cases_total[1d])), "evidence", "expected", "", "")
          or label_replace(sum by (job) (increase(stream_icp_reviewed_cases_total[1d])), "evidence", "reviewed", "", "")
          or job_evidence:stream_icp_flags:increase1d
      - record: job_evidence:stream_icp_false_cases:increase1d
        expr: |
          label_replace(sum by (job) (increase(stream_icp_expected_false_cases_total[1d])), "evidence", "expected", "", "")
          or label_replace(
            sum by (job) (increase(stream_icp_reviewed_cases_total{verdict="false"}[1d])), "evidence", "reviewed", "", ""
          )
          or job_evidence:stream_icp_false_flags:increase1d
      - record: job_evidence:stream_icp_false_cases:ratio1d
        expr: clamp_max(job_evidence:stream_icp_false_cases:increase1d / (job_evidence:stream_icp_cases:increase1d > 0), 1)
      # A budget promises no level, so its queue is held only to its own forecast.
      - record: job:stream_icp_false_cases:promised_ratio
        expr: |
          max by (job) (job_evidence:stream_icp_false_cases:ratio1d{evidence="expected"}) and job:stream_icp_budget:max
          or max by (job) (stream_icp_alpha) unless job:stream_icp_budget:max
      # A quarter more, as one calibration set's luck can cost that much.
      - record: job_evidence:stream_icp_false_cases:tolerated1d
        expr: |
          1.25 * (job_evidence:stream_icp_cases:increase1d >= 20)
            * on (job) group_left job:stream_icp_false_cases:promised_ratio

      # Three Poisson standard deviations more, so that a few unlucky cases do not count.
      - alert: StreamICPQueueTooDirty
        expr: |
          job_evidence:stream_icp_false_cases:ratio1d
          and job_evidence:stream_icp_false_cases:ratio1d * job_evidence:stream_icp_cases:increase1d
            > job_evidence:stream_icp_false_cases:tolerated1d + 3 * sqrt(job_evidence:stream_icp_false_cases:tolerated1d)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            The {{ $labels.evidence }} false share of the past day's cases is {{ $value | humanizePercentage }}.
            {{ if not (printf "stream_icp_run_info{job=%q, procedure='online'}" $labels.job | query) -}}
            Use --procedure online, which holds the level for the whole queue.
            {{- else if eq $labels.evidence "expected" -}}
            Few outliers are being found, so lower the allowance.
            {{- else -}}
            Look for drift or a broken field.
            {{- end }}
          runbook_url: docs/runbook.md#streamicpqueuetoodirty
      - alert: StreamICPBudgetSpent
        expr: sum by (job) (increase(stream_icp_held_back_events_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: 'The budget is spent, so {{ printf "%.0f" $value }} suspicious events opened no case in the last hour.'
          runbook_url: docs/runbook.md#streamicpbudgetspent
      # The range bridges a restart, after which a worker shows a price of 1 for a moment.
      - alert: StreamICPPriceHigh
        expr: max by (job) (max_over_time(stream_icp_threshold_price[10m])) >= 4
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: 'False verdicts have kept the price high for six hours, now at {{ printf "%.0f" $value }}, so fewer outliers are flagged.'
          runbook_url: docs/runbook.md#streamicppricehigh

  - name: stream-icp-model
    rules:
      # Averaged, because a worker that restarts begins with the alarm down and then raises it again.
      - alert: StreamICPCalibrationDrift
        expr: max by (job) (avg_over_time(stream_icp_drift_alarm[10m])) > 0.5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: >-
            Small p-values are more frequent than calibration allows, so the guarantee may have lapsed.
            {{- with printf "group by (field) (stream_icp_field_absent{job=%q})" $labels.job | query | sortByLabel "field" }}
            Mend the producer, whose events lack{{ range . }} {{ .Labels.field | printf "%q" }}{{ end }}.
            {{- end }}
            {{- with printf "group by (field) (stream_icp_field_broken{job=%q})" $labels.job | query | sortByLabel "field" }}
            Mend the producer, which has changed{{ range . }} {{ .Labels.field | printf "%q" }}{{ end }}.
            {{- end }}
          runbook_url: docs/runbook.md#streamicpcalibrationdrift
      - alert: StreamICPFewSmallPValues
        expr: min by (job) (avg_over_time(stream_icp_drift_ratio[10m])) < 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Small p-values come at under half the expected rate, so outliers may be passing unflagged.
          runbook_url: docs/runbook.md#streamicpfewsmallpvalues
      - alert: StreamICPWindowTooLarge
        expr: max by (job) (stream_icp_min_flags) > 5 unless on (job) stream_icp_run_info{procedure="online"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'A full window flags nothing unless {{ $value }} of its events are extreme together.'
          runbook_url: docs/runbook.md#streamicpwindowtoolarge
      # One failure is retried. increase() extrapolates, so 1.5 separates one from two.
      - alert: StreamICPRefitsFailing
        expr: |
          sum by (job) (increase(stream_icp_refits_total{outcome="failed"}[2h])) > 1.5
          unless sum by (job) (increase(stream_icp_refits_total{outcome!="failed"}[2h])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Refits keep failing, so new labels are not being learnt.
          runbook_url: docs/runbook.md#streamicprefitsfailing
      # A worker tries again every minute, so this lasts as long as the fault.
      - alert: StreamICPModelRefused
        expr: increase(stream_icp_model_refusals_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The worker could not load the store's active version and kept its own.
          runbook_url: docs/runbook.md#streamicpmodelrefused

  - name: stream-icp-store
    rules:
      - alert: StreamICPStoreUnwritable
        expr: stream_icp_store_writable == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'The worker cannot write {{ $labels.writing }} to the store. Scoring goes on.'
          runbook_url: docs/runbook.md#streamicpstoreunwritable
      # A few labels always name events that are older than those kept.
      - alert: StreamICPLabelsExpired
        expr: |
          (sum by (job) (increase(stream_icp_expired_labels_total[1h])) > 0)
            > 0.05 * sum by (job) (increase(stream_icp_labels_total[1h]))
        labels: {severity: warning}
        annotations:
          summary: '{{ printf "%.0f" $value }} labels were given up in the last hour, as their events were not found.'
          runbook_url: docs/runbook.md#streamicplabelsexpired
      # A young deployment has only young events too, but deletes none. A worker may delete before its first scrape.
      - alert: StreamICPKeptEventsCrowdedOut
        expr: |
          min by (job) (
            stream_icp_oldest_kept_event_age_seconds < stream_icp_label_delay_seconds
            and (
              increase(stream_icp_crowded_out_files_total[6h]) > 0
              or stream_icp_crowded_out_files_total > 0
                unless last_over_time(stream_icp_crowded_out_files_total[6h] offset 6h)
            )
          )
        labels: {severity: warning}
        annotations:
          summary: 'Kept events are deleted for room after {{ $value | humanizeDuration }}, before their labels come.'
          runbook_url: docs/runbook.md#streamicpkepteventscrowdedout
      - alert: StreamICPLabelsContradicted
        expr: |
          (sum by (job) (increase(stream_icp_contradicted_labels_total[1h])) > 0)
            > 0.01 * sum by (job) (increase(stream_icp_labels_total[1h]))
        labels: {severity: warning}
        annotations:
          summary: '{{ printf "%.0f" $value }} labels were refused in the last hour, as they contradict the event with their id.'
          runbook_url: docs/runbook.md#streamicplabelscontradicted
      - alert: StreamICPLabelSurge
        expr: max by (job) (stream_icp_label_surge) > 0
        labels: {severity: critical}
        annotations:
          summary: '{{ printf "%.0f" $value }} new fraud labels name days that usually have under a tenth as many.'
          runbook_url: docs/runbook.md#streamicplabelsurge
      # A large firm's pool is always full, so this one only informs.
      - alert: StreamICPLabelsForgotten
        expr: sum by (job) (increase(stream_icp_forgotten_labels_total[6h])) > 0
        labels: {severity: info}
        annotations:
          summary: '{{ printf "%.0f" $value }} labels stopped training in the last six hours, because of max_labels.'
          runbook_url: docs/runbook.md#streamicplabelsforgotten
      - alert: StreamICPVersionHeld
        expr: max by (job) (stream_icp_held_version) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Version {{ $value }} waits for approval.'
          runbook_url: docs/runbook.md#streamicpversionheld
      - alert: StreamICPRecalibrationNotApplied
        expr: sum by (job, outcome) (increase(stream_icp_recalibrations_total{outcome=~"held|failed"}[6h])) > 0
        labels: {severity: warning}
        annotations:
          summary: 'An unattended recalibration ended as {{ $labels.outcome }}, so the old calibration inliers still serve.'
          runbook_url: docs/runbook.md#streamicprecalibrationnotapplied
      # Two stores can each have a version 3, so this compares digests. A worker that is still loading has 0.
      - alert: StreamICPWorkersDisagree
        expr: |
          min by (job) (stream_icp_group_agrees) == 0
          or max by (job) (stream_icp_model_digest) != min by (job) (stream_icp_model_digest > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Workers of one group serve different models.
          runbook_url: docs/runbook.md#streamicpworkersdisagree

  - name: stream-icp-workers
    rules:
      - record: job:stream_icp_consumer_lag:sum
        expr: sum by (job) (stream_icp_consumer_lag)

      # Workers that leave service discovery have no `up` at all, so a job is remembered for a day.
      - alert: StreamICPNoWorkers
        expr: |
          group by (job) (last_over_time(up{job=~"stream-icp.*"}[1d])) unless on (job) up{job=~"stream-icp.*"} == 1
          or absent_over_time(up{job=~"stream-icp.*"}[1d])
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No worker answers, so events are not being screened.
          runbook_url: docs/runbook.md#streamicpnoworkers
      - alert: StreamICPWorkerDown
        expr: up{job=~"stream-icp.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The worker does not answer.
          runbook_url: docs/runbook.md#streamicpworkerdown
      # A worker in a crash loop answers now and then, which keeps the two rules above from ever firing.
      - alert: StreamICPWorkerRestarting
        expr: changes(stream_icp_process_start_time_seconds[15m]) >= 4
        labels: {severity: critical}
        annotations:
          summary: 'The worker has restarted {{ $value }} times in 15 minutes.'
          runbook_url: docs/runbook.md#streamicpworkerrestarting
      - alert: StreamICPWorkerStalled
        expr: stream_icp_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The worker answers, but its loop has stopped.
          runbook_url: docs/runbook.md#streamicpworkerstalled
      - alert: StreamICPBrokerUnreachable
        expr: stream_icp_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The worker cannot reach Kafka.
          runbook_url: docs/runbook.md#streamicpbrokerunreachable
      # Partitions that nobody reads show no lag. Other connectors than Kafka's, such as files, may never have any.
      - alert: StreamICPNoPartitions
        expr: |
          sum by (job) (stream_icp_partitions) == 0
          unless on (job) (
            stream_icp_run_info{connector!="kafka"} unless on (job) max_over_time(stream_icp_partitions[1d]) > 0
          )
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Workers answer, but none reads a partition, so events are not being screened.
          runbook_url: docs/runbook.md#streamicpnopartitions
      - alert: StreamICPWorkerNotReady
        expr: stream_icp_ready == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The worker has not been ready for 15 minutes; /readyz says why.
          runbook_url: docs/runbook.md#streamicpworkernotready
      - alert: StreamICPRegistryUnreachable
        expr: stream_icp_registry_reachable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The worker cannot reach the schema registry, so messages that need it wait.
          runbook_url: docs/runbook.md#streamicpregistryunreachable
      # The wait is longer than the range, so one failure before a silence does not page.
      - alert: StreamICPNothingCommitted
        expr: increase(stream_icp_commit_failures_total[2m]) > 0 unless increase(stream_icp_events_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Every commit fails, so the worker's events are not being screened.
          runbook_url: docs/runbook.md#streamicpnothingcommitted
      # Compares the troughs, since lag rises and falls with each batch.
      - alert: StreamICPLagGrowing
        expr: |
          (min_over_time(job:stream_icp_consumer_lag:sum[5m]) > 1000)
            > min_over_time(job:stream_icp_consumer_lag:sum[5m] offset 5m)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Events arrive faster than they are scored.
          runbook_url: docs/runbook.md#streamicplaggrowing
      - alert: StreamICPCommitsFailing
        expr: increase(stream_icp_commit_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Commits keep failing, so work is repeated and output is late.
          runbook_url: docs/runbook.md#streamicpcommitsfailing

  - name: stream-icp-input
    rules:
      # A healthy change-data-capture topic has updates, deletes and tombstones.
      - record: job_input:stream_icp_dead_letters:increase10m
        expr: sum by (job, input) (increase(stream_icp_dead_letters_total{cause!~"row_change|skipped|tombstone"}[10m]))

      # A worker that starts late counts its gap before the first scrape, which increase() cannot see.
      - alert: StreamICPEventsSkipped
        expr: |
          sum by (job) (
            increase(stream_icp_skipped_events_total[1h]) > 0
            or stream_icp_skipped_events_total > 0 unless last_over_time(stream_icp_skipped_events_total[1h] offset 1h)
          )
        labels: {severity: critical}
        annotations:
          summary: Events were deleted from the input before they were screened.
          runbook_url: docs/runbook.md#streamicpeventsskipped
      - alert: StreamICPFieldAbsent
        expr: max by (job, field) (stream_icp_field_absent) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Most events lack the field {{ $labels.field | printf "%q" }}, which history had.'
          runbook_url: docs/runbook.md#streamicpfieldabsent
      - alert: StreamICPFieldBroken
        expr: max by (job, field) (stream_icp_field_broken) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            The field {{ $labels.field | printf "%q" }}
            {{- with printf "stream_icp_field_factor{job=%q, field=%q}" $labels.job $labels.field | query }}
            has about {{ . | first | value }} times its usual values.
            {{- else }}
            has lost precision, has stopped, or holds almost no known id.
            {{- end }}
            Mend the producer; nothing is learned meanwhile.
          runbook_url: docs/runbook.md#streamicpfieldbroken
      - alert: StreamICPEventsMiskeyed
        expr: sum by (job) (increase(stream_icp_miskeyed_events_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Events are not keyed by their entity, so their profiles may be incomplete.
          runbook_url: docs/runbook.md#streamicpeventsmiskeyed
      - alert: StreamICPProfilesDropped
        expr: sum by (job) (increase(stream_icp_dropped_profiles_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Profiles are moved from memory to a temporary file for lack of room, which slows scoring.
          runbook_url: docs/runbook.md#streamicpprofilesdropped
      - alert: StreamICPNoEvents
        expr: |
          sum by (job) (increase(stream_icp_events_total[15m])) == 0
          and sum by (job) (increase(stream_icp_events_total[1h] offset 15m)) >= 1000
        labels: {severity: warning}
        annotations:
          summary: A busy stream has had no event scored for 15 minutes.
          runbook_url: docs/runbook.md#streamicpnoevents
      - alert: StreamICPDeadLettersRising
        expr: |
          (job_input:stream_icp_dead_letters:increase10m{input="events"} >= 10)
            > on (job) group_left 0.01 * sum by (job) (increase(stream_icp_events_total[10m]))
          or (job_input:stream_icp_dead_letters:increase10m{input="labels"} >= 10)
            > on (job) group_left 0.01 * sum by (job) (increase(stream_icp_labels_total[10m]))
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'Over 1% of {{ $labels.input }} are dead letters.'
          runbook_url: docs/runbook.md#streamicpdeadlettersrising
      # The ratio stays where it is on an idle partition, so dead letters must also still be arriving.
      - alert: StreamICPMostlyDeadLetters
        expr: |
          stream_icp_dead_letter_ratio > 0.5
          and on (job, instance)
            increase(stream_icp_dead_letters_total{input="events", cause!~"row_change|skipped|tombstone"}[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Most events are dead letters, so they are not being screened.
          runbook_url: docs/runbook.md#streamicpmostlydeadletters

  - name: stream-icp-servers
    rules:
      - record: job:stream_icp_serve_requests:increase2m
        expr: sum by (job) (increase(stream_icp_serve_requests_total[2m]))

      # A load balancer sends nothing to a server that is not ready, so no request fails there.
      - alert: StreamICPNoServerReady
        expr: max by (job) (stream_icp_ready and stream_icp_serve_stale_seconds) == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No server is ready, so payments are authorised without an answer.
          runbook_url: docs/runbook.md#streamicpnoserverready
      - alert: StreamICPRequestsFailing
        expr: |
          sum by (job) (increase(stream_icp_serve_requests_total{status=~"5.."}[2m]))
            > 0.01 * job:stream_icp_serve_requests:increase2m
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of requests get no answer, through overload or a fault of the server.
          runbook_url: docs/runbook.md#streamicprequestsfailing
      - alert: StreamICPRequestsRefused
        expr: |
          sum by (job) (increase(stream_icp_serve_requests_total{status=~"4.."}[2m]))
            > 0.5 * job:stream_icp_serve_requests:increase2m
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Most requests have a wrong token or an unusable event.
          runbook_url: docs/runbook.md#streamicprequestsrefused
      # The 20 spares a quiet server, where one slow answer is over 1%.
      - alert: StreamICPAnswersSlow
        expr: |
          histogram_quantile(0.99, sum by (job, le) (rate(stream_icp_serve_latency_seconds_bucket[5m]))) > 0.05
          and job:stream_icp_serve_requests:increase2m >= 20
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'One answer in a hundred takes over {{ $value | humanizeDuration }}.'
          runbook_url: docs/runbook.md#streamicpanswersslow
      - alert: StreamICPReplicaStale
        expr: stream_icp_serve_stale_seconds > 30 and stream_icp_ready == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'The replica answers without the payments of the last {{ $value | humanizeDuration }}.'
          runbook_url: docs/runbook.md#streamicpreplicastale
