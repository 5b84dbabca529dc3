# Alerts for hpim. Name this file under `rule_files` in prometheus.yml.
groups:
  - name: hpim
    rules:
      - alert: HpimStreamStopped
        # A silent flow is removed after some minutes. Its last values keep the alert up for an hour.
        expr: last_over_time(hpim_flow_idle_seconds[1h]) > 10 and last_over_time(hpim_flow_outputs[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.group }} is wanted, but nothing comes. Run hpim path." }

      - alert: HpimStreamLoss
        expr: delta(hpim_stream_lost[2m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.group }} arrives with gaps. Run hpim path." }

      - alert: HpimDrops
        # A reason has no series until its first drop, so a new series counts as a rise.
        expr: >
          (
            increase(hpim_drops_total[2m]) > 0
            or (hpim_drops_total unless hpim_drops_total offset 2m) and on (job, instance) hpim_interface_up offset 2m
          )
          and hpim_drops_total{reason=~"too_big|output_failed|ring_full|hold_full|no_flow|no_controller|xdp_.*|.*_limit"}
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.reason }} on {{ $labels.interface }}. Run hpim show drops." }

      - alert: HpimNeighborFlapping
        expr: increase(hpim_neighbors_lost_total[10m]) > 4
        labels: { severity: warning }
        annotations: { summary: "Neighbors on {{ $labels.interface }} keep getting lost. Run hpim events." }

      - alert: HpimInterfaceDown
        expr: hpim_interface_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.interface }} is not routing. Run hpim show interfaces." }
