# The receivers send nothing until you give them a destination; see docs/deployment.md.
route:
  receiver: ticket
  group_by: [alertname, job]
  group_wait: 15s
  group_interval: 5m
  repeat_interval: 12h
  routes:
    - matchers: ['severity="critical"']
      receiver: page
      repeat_interval: 1h
    - matchers: ['severity="info"']
      receiver: inform

receivers:
  - name: page
  - name: ticket
  - name: inform

inhibit_rules:
  # A surge of outliers also makes small p-values frequent, and one notice is enough.
  - source_matchers: ['alertname="StreamICPFlagRateSurge"']
    target_matchers: ['alertname=~"StreamICPOutliersFlagged|StreamICPCalibrationDrift"']
    equal: [job]
  - source_matchers: ['alertname="StreamICPNoWorkers"']
    target_matchers: ['alertname="StreamICPWorkerDown"']
    equal: [job]
  - source_matchers: ['alertname="StreamICPBrokerUnreachable"']
    target_matchers: ['alertname="StreamICPNoPartitions"']
    equal: [job]
  - source_matchers: ['severity="critical"']
    target_matchers: ['alertname="StreamICPNoEvents"']
    equal: [job]
  - source_matchers: ['severity="critical"']
    target_matchers: ['alertname=~"StreamICPWorkerNotReady|StreamICPCommitsFailing"']
    equal: [job, instance]
  # The absent field is the cause to mend.
  - source_matchers: ['alertname="StreamICPFieldAbsent"']
    target_matchers: ['alertname="StreamICPFewSmallPValues"']
    equal: [job]
  - source_matchers: ['alertname="StreamICPMostlyDeadLetters"']
    target_matchers: ['alertname="StreamICPDeadLettersRising"']
    equal: [job]
