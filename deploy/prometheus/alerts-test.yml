# For `promtool test rules`. Each alert has a series that must fire it, and one that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'hpim_flow_idle_seconds{group="stopped"}', values: "0+60x3 stale" }
      - { series: 'hpim_flow_outputs{group="stopped"}', values: "1+0x3 stale" }
      - { series: 'hpim_flow_idle_seconds{group="unwanted"}', values: "0+60x5" }
      - { series: 'hpim_flow_outputs{group="unwanted"}', values: "0+0x5" }
      - { series: 'hpim_stream_lost{group="lossy"}', values: "0+3x5" }
      - { series: 'hpim_stream_lost{group="healed"}', values: "9+0x5" }
      - { series: 'hpim_drops_total{interface="eth0",reason="too_big"}', values: "1+1x5" }
      - { series: 'hpim_drops_total{interface="eth0",reason="ring_full"}', values: "_x4 7 7" }
      - { series: 'hpim_drops_total{interface="eth0",reason="hold_full"}', values: "7+0x5" }
      - { series: 'hpim_drops_total{interface="eth0",reason="no_outputs"}', values: "0+900x5" }
      - { series: 'hpim_neighbors_lost_total{interface="eth0"}', values: "0+2x5" }
      - { series: 'hpim_neighbors_lost_total{interface="eth1"}', values: "0 2+0x4" }
      - { series: 'hpim_interface_up{interface="eth0"}', values: "0+0x5" }
      - { series: 'hpim_interface_up{interface="eth1"}', values: "1+0x4 0" }
    alert_rule_test:
      - eval_time: 5m
        alertname: HpimStreamStopped
        exp_alerts:
          - exp_labels: { severity: warning, group: stopped }
            exp_annotations: { summary: "stopped is wanted, but nothing comes. Run hpim path." }
      - eval_time: 5m
        alertname: HpimStreamLoss
        exp_alerts:
          - exp_labels: { severity: warning, group: lossy }
            exp_annotations: { summary: "lossy arrives with gaps. Run hpim path." }
      - eval_time: 5m
        alertname: HpimDrops
        exp_alerts:
          - exp_labels: { severity: warning, interface: eth0, reason: too_big }
            exp_annotations: { summary: "too_big on eth0. Run hpim show drops." }
          - exp_labels: { severity: warning, interface: eth0, reason: ring_full }
            exp_annotations: { summary: "ring_full on eth0. Run hpim show drops." }
      - eval_time: 5m
        alertname: HpimNeighborFlapping
        exp_alerts:
          - exp_labels: { severity: warning, interface: eth0 }
            exp_annotations: { summary: "Neighbors on eth0 keep getting lost. Run hpim events." }
      - eval_time: 5m
        alertname: HpimInterfaceDown
        exp_alerts:
          - exp_labels: { severity: critical, interface: eth0 }
            exp_annotations: { summary: "eth0 is not routing. Run hpim show interfaces." }
