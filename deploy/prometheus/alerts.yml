# Alerts for hpim. Name this file under `rule_files` in prometheus.yml.
groups:
  - name: hpim
    rules:
      - alert: HpimStreamStopped
        # A silent flow is removed after some minutes. Its last values keep the alert up for an hour.
        expr: last_over_time(hpim_flow_idle_seconds[1h]) > 10 and last_over_time(hpim_flow_outputs[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.group }} is wanted, but nothing comes. Run hpim path." }

      - alert: HpimStreamMissing
        # Hosts join the groups of SSDP, WS-Discovery, SLP and SAP, and may hear nothing there for hours.
        expr: >
          hpim_group_silent_seconds{group!~"239.255.255.2(5[0-5]|46)|224.2.127.254|224.0.1.(22|35|60)|ff0.::(c|2:7ffe|116|123|1:3)"} > 30
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.group }} is wanted, and does not come. Run hpim why." }

      - alert: HpimRateCollapsed
        # What a max-rate drops has arrived, and so counts. A flow that has stopped has its own alert.
        expr: >
          (rate(hpim_flow_packets_total[2m]) + rate(hpim_flow_input_drops_total[2m]) > 0)
          < (rate(hpim_flow_packets_total[10m] offset 2m) + rate(hpim_flow_input_drops_total[10m] offset 2m) > 10) / 2
          and hpim_flow_outputs > 0 and hpim_flow_idle_seconds < 10
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.group }} has fallen below half of its rate. Run hpim path." }

      - alert: HpimStreamLoss
        expr: delta(hpim_stream_lost[2m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.group }} arrives with gaps. Run hpim path." }

      - alert: HpimOneInput
        # A flow that has stopped on both inputs has its own alert.
        expr: hpim_flow_working_inputs < 2 and hpim_flow_outputs > 0 and hpim_flow_idle_seconds < 10
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.group }} is protected, but has one working input. Run hpim why." }

      - alert: HpimSharedRouter
        expr: hpim_flow_shared_routers > 0
        for: 1m
        labels: { severity: info }
        annotations: { summary: "Both paths of {{ $labels.group }} pass one router. Run hpim why." }

      - alert: HpimDrops
        # A reason has no series until its first drop, so a new series counts as a rise.
        expr: >
          (
            increase(hpim_drops_total[2m]) > 0
            or (hpim_drops_total unless hpim_drops_total offset 2m) and on (job, instance) hpim_interface_up offset 2m
          )
          and hpim_drops_total{reason=~"too_big|output_failed|.*_full|no_flow|no_controller|held_too_long|release_failed|fragment_failed|xdp_.*|.*_limit"}
          unless (hpim_drops_total{reason="output_failed"} and on (job, instance, interface) hpim_interface_shaped == 1)
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.reason }} on {{ $labels.interface }}. Run hpim show drops." }

      - alert: HpimControllerDown
        # Its metrics tell which targets are hpim's, whatever their job is called.
        expr: up == 0 and on (job, instance) last_over_time(hpim_loop_longest_turn_seconds[1d])
        labels: { severity: critical }
        annotations: { summary: "hpim does not answer. Forwarding ends after restart-grace." }

      - alert: HpimWrongKeys
        expr: increase(hpim_drops_total{reason=~"key_.*"}[2m]) > 0
        labels: { severity: warning }
        annotations: { summary: "A router on {{ $labels.interface }} has other keys. Run hpim why." }

      - alert: HpimReloadFailed
        expr: hpim_last_reload_successful == 0
        labels: { severity: warning }
        annotations: { summary: "The last reload failed. Run hpim show status." }

      - alert: HpimNeighborFlapping
        expr: increase(hpim_neighbors_lost_total[10m]) > 4
        labels: { severity: warning }
        annotations: { summary: "Neighbors on {{ $labels.interface }} keep getting lost. Run hpim events." }

      - alert: HpimInterfaceDown
        expr: hpim_interface_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.interface }} is not routing. Run hpim show interfaces." }
