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
      - { series: 'hpim_drops_total{interface="eth0",reason="copy_queue_full"}', values: "1+1x5" }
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
          - exp_labels: { severity: warning, interface: eth0, reason: copy_queue_full }
            exp_annotations: { summary: "copy_queue_full on eth0. Run hpim show drops." }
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

  - interval: 1m
    input_series:
      - { series: 'hpim_group_silent_seconds{group="239.1.1.1"}', values: "0+60x15" }
      - { series: 'hpim_group_silent_seconds{group="239.1.1.2"}', values: "0+0x15" }
      - { series: 'hpim_group_silent_seconds{group="239.255.255.250"}', values: "0+60x15" }
      - { series: 'hpim_flow_packets_total{group="collapsed"}', values: "0+60000x12 720600+600x2" }
      - { series: 'hpim_flow_input_drops_total{group="collapsed"}', values: "0+0x15" }
      - { series: 'hpim_flow_outputs{group="collapsed"}', values: "1+0x15" }
      - { series: 'hpim_flow_idle_seconds{group="collapsed"}', values: "0+0x15" }
      - { series: 'hpim_flow_packets_total{group="limited"}', values: "0+60000x12 720600+600x2" }
      - { series: 'hpim_flow_input_drops_total{group="limited"}', values: "0+0x12 59400+59400x2" }
      - { series: 'hpim_flow_outputs{group="limited"}', values: "1+0x15" }
      - { series: 'hpim_flow_idle_seconds{group="limited"}', values: "0+0x15" }
      - { series: 'hpim_drops_total{interface="wan",reason="output_failed"}', values: "0+500x15" }
      - { series: 'hpim_drops_total{interface="wan",reason="device_queue"}', values: "0+500x15" }
      - { series: 'hpim_drops_total{interface="eth0",reason="rate_limited"}', values: "0+500x15" }
      - { series: 'hpim_drops_total{interface="eth0",reason="output_failed"}', values: "0+500x15" }
      - { series: 'hpim_interface_shaped{interface="wan"}', values: "1+0x15" }
      - { series: 'hpim_interface_shaped{interface="eth0"}', values: "0+0x15" }
      - { series: 'hpim_drops_total{interface="eth0",reason="key_mismatch"}', values: "0+6x15" }
      - { series: 'hpim_drops_total{interface="eth1",reason="key_unknown"}', values: "6+0x15" }
      - { series: 'up{instance="dead"}', values: "1 1 0+0x13" }
      - { series: 'hpim_loop_longest_turn_seconds{instance="dead"}', values: "0 0 stale" }
      - { series: 'up{instance="no-router"}', values: "0+0x15" }
      - { series: 'hpim_last_reload_successful{instance="failed"}', values: "1 0+0x14" }
      - { series: 'hpim_last_reload_successful{instance="mended"}', values: "0 1+0x14" }
    alert_rule_test:
      - eval_time: 15m
        alertname: HpimStreamMissing
        exp_alerts:
          - exp_labels: { severity: warning, group: 239.1.1.1 }
            exp_annotations: { summary: "239.1.1.1 is wanted, and does not come. Run hpim why." }
      - eval_time: 15m
        alertname: HpimRateCollapsed
        exp_alerts:
          - exp_labels: { severity: warning, group: collapsed }
            exp_annotations: { summary: "collapsed has fallen below half of its rate. Run hpim path." }
      - eval_time: 15m
        alertname: HpimDrops
        exp_alerts:
          - exp_labels: { severity: warning, interface: eth0, reason: output_failed }
            exp_annotations: { summary: "output_failed on eth0. Run hpim show drops." }
      - eval_time: 15m
        alertname: HpimWrongKeys
        exp_alerts:
          - exp_labels: { severity: warning, interface: eth0, reason: key_mismatch }
            exp_annotations: { summary: "A router on eth0 has other keys. Run hpim why." }
      - eval_time: 15m
        alertname: HpimControllerDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: dead }
            exp_annotations: { summary: "hpim does not answer. Forwarding ends after restart-grace." }
      - eval_time: 15m
        alertname: HpimReloadFailed
        exp_alerts:
          - exp_labels: { severity: warning, instance: failed }
            exp_annotations: { summary: "The last reload failed. Run hpim show status." }

  - interval: 1m
    input_series:
      - { series: 'hpim_flow_working_inputs{group="cut"}', values: "2 2 1+0x3" }
      - { series: 'hpim_flow_working_inputs{group="whole"}', values: "2+0x5" }
      - { series: 'hpim_flow_working_inputs{group="unwanted"}', values: "1+0x5" }
      - { series: 'hpim_flow_outputs{group="cut"}', values: "1+0x5" }
      - { series: 'hpim_flow_outputs{group="whole"}', values: "1+0x5" }
      - { series: 'hpim_flow_outputs{group="unwanted"}', values: "0+0x5" }
      - { series: 'hpim_flow_idle_seconds{group="cut"}', values: "0+0x5" }
      - { series: 'hpim_flow_idle_seconds{group="whole"}', values: "0+0x5" }
      - { series: 'hpim_flow_idle_seconds{group="unwanted"}', values: "0+0x5" }
      - { series: 'hpim_flow_shared_routers{group="cut"}', values: "0+0x5" }
      - { series: 'hpim_flow_shared_routers{group="whole"}', values: "1+0x5" }
    alert_rule_test:
      - eval_time: 5m
        alertname: HpimOneInput
        exp_alerts:
          - exp_labels: { severity: warning, group: cut }
            exp_annotations: { summary: "cut is protected, but has one working input. Run hpim why." }
      - eval_time: 5m
        alertname: HpimSharedRouter
        exp_alerts:
          - exp_labels: { severity: info, group: whole }
            exp_annotations: { summary: "Both paths of whole pass one router. Run hpim why." }
