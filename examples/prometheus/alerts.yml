# Example alerts on the metrics of `rfs metrics`.
groups:
  - name: rfs
    rules:
      - alert: RfsUnwatched
        expr: up{job="rfs"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "rfs metrics does not answer, so no other alert can fire. Start it."

      - alert: RfsUnreachable
        expr: rfs_reachable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No metaserver answers. Run rfs status."

      - alert: RfsNoMajority
        expr: 2 * rfs_voters_up <= rfs_voters
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Most voters are away, so nothing fails over. Start those that rfs status names."

      - alert: RfsDataLost
        expr: rfs_slices_lost > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some file data has no copy. rfs fsck names the files."

      - alert: RfsServerDown
        expr: rfs_server_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} is down. Start it, or remove it with rfs node remove."

      - alert: RfsDiskTrouble
        expr: rfs_server_disk_trouble == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A disk of {{ $labels.server }} fails or hangs. rfs status says which."

      - alert: RfsMetaserverFull
        expr: rfs_metaserver_short_of_space == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.server }} only deletes. Make room on its disk."

      - alert: RfsShortOfCopies
        expr: rfs_slices_short + rfs_partitions_short > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Repair has not caught up in half an hour. Run rfs status."

      - alert: RfsNearlyFull
        expr: rfs_space_free_bytes / rfs_space_bytes < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Under a tenth of the room for file data is free. Delete files, or add a chunkserver."

      - alert: RfsRequestsFail
        expr: sum by (job, instance, server) (rate(rfs_request_failures_total{caller="client"}[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} fails calls with EIO or ENOSPC. See its log."

      - alert: RfsSlowCalls
        expr: >
          histogram_quantile(0.99, sum by (job, instance, server, le) (rate(
            rfs_request_duration_seconds_bucket{caller="client", method=~"lookup|getattr|create"}[5m]
          ))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One call in a hundred takes over half a second at {{ $labels.server }}. Run rfs top."
