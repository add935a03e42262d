# For `promtool test rules`: each alert is quiet for ten minutes, and fires once its cause has lasted.
rule_files:
  - ../../../examples/prometheus/alerts.yml

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="rfs"}'
        values: 1x10 0x30
    alert_rule_test:
      - {alertname: RfsUnwatched, eval_time: 10m}
      - alertname: RfsUnwatched
        eval_time: 19m
        exp_alerts:
          - exp_labels: {severity: warning, job: rfs}
            exp_annotations:
              summary: rfs metrics does not answer, so no other alert can fire. Start it.

  - interval: 1m
    input_series:
      - series: 'rfs_reachable'
        values: 1x10 0x30
    alert_rule_test:
      - {alertname: RfsUnreachable, eval_time: 10m}
      - alertname: RfsUnreachable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No metaserver answers. Run rfs status.

  - interval: 1m
    input_series:
      - series: 'rfs_voters'
        values: 3x40
      - series: 'rfs_voters_up'
        values: 2x10 1x30
    alert_rule_test:
      - {alertname: RfsNoMajority, eval_time: 10m}
      - alertname: RfsNoMajority
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Most voters are away, so nothing fails over. Start those that rfs status names.

  - interval: 1m
    input_series:
      - series: 'rfs_slices_lost'
        values: 0x10 2x30
    alert_rule_test:
      - {alertname: RfsDataLost, eval_time: 10m}
      - alertname: RfsDataLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Some file data has no copy. rfs fsck names the files.

  - interval: 1m
    input_series:
      - series: 'rfs_server_up{server="meta-1"}'
        values: 1 0 0 1x7 0x30
      - series: 'rfs_server_up{server="meta-2"}'
        values: 1x40
    alert_rule_test:
      - {alertname: RfsServerDown, eval_time: 10m}
      - alertname: RfsServerDown
        eval_time: 19m
        exp_alerts:
          - exp_labels: {severity: warning, server: meta-1}
            exp_annotations:
              summary: meta-1 is down. Start it, or remove it with rfs node remove.

  - interval: 1m
    input_series:
      - series: 'rfs_server_disk_trouble{server="meta-1"}'
        values: 0x10 1x30
    alert_rule_test:
      - {alertname: RfsDiskTrouble, eval_time: 10m}
      - alertname: RfsDiskTrouble
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, server: meta-1}
            exp_annotations:
              summary: A disk of meta-1 fails or hangs. rfs status says which.

  - interval: 1m
    input_series:
      - series: 'rfs_metaserver_short_of_space{server="meta-1"}'
        values: 0x10 1x30
    alert_rule_test:
      - {alertname: RfsMetaserverFull, eval_time: 10m}
      - alertname: RfsMetaserverFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, server: meta-1}
            exp_annotations:
              summary: meta-1 only deletes. Make room on its disk.

  - interval: 1m
    input_series:
      - series: 'rfs_slices_short'
        values: 0x10 5x60
      - series: 'rfs_partitions_short'
        values: 0x70
    alert_rule_test:
      - {alertname: RfsShortOfCopies, eval_time: 10m}
      - alertname: RfsShortOfCopies
        eval_time: 44m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Repair has not caught up in half an hour. Run rfs status.

  - interval: 1m
    input_series:
      - series: 'rfs_space_bytes'
        values: 100x40
      - series: 'rfs_space_free_bytes'
        values: 11x10 9x30
    alert_rule_test:
      - {alertname: RfsNearlyFull, eval_time: 10m}
      - alertname: RfsNearlyFull
        eval_time: 24m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Under a tenth of the room for file data is free. Delete files, or add a chunkserver.

  - interval: 1m
    input_series:
      - series: 'rfs_request_failures_total{server="meta-1",caller="client"}'
        values: 4x10 5+1x30
    alert_rule_test:
      - {alertname: RfsRequestsFail, eval_time: 10m}
      - alertname: RfsRequestsFail
        eval_time: 19m
        exp_alerts:
          - exp_labels: {severity: warning, server: meta-1}
            exp_annotations:
              summary: meta-1 fails calls with EIO or ENOSPC. See its log.

  - interval: 1m
    input_series:
      - series: 'rfs_request_duration_seconds_bucket{server="meta-1",caller="client",method="create",le="0.25"}'
        values: 0+100x10 1050+50x30
      - series: 'rfs_request_duration_seconds_bucket{server="meta-1",caller="client",method="create",le="1"}'
        values: 0+100x41
      - series: 'rfs_request_duration_seconds_bucket{server="meta-1",caller="client",method="create",le="+Inf"}'
        values: 0+100x41
    alert_rule_test:
      - {alertname: RfsSlowCalls, eval_time: 10m}
      - alertname: RfsSlowCalls
        eval_time: 24m
        exp_alerts:
          - exp_labels: {severity: warning, server: meta-1}
            exp_annotations:
              summary: One call in a hundred takes over half a second at meta-1. Run rfs top.
