# Multicast between the pods of all nodes. docs/overlay.md explains it.
apiVersion: v1
kind: Namespace
metadata:
  name: hpim
  labels:
    # hpim works on the node's own network.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: hpim
  namespace: hpim
data:
  hpim.toml: |
    [[interface]]
    name = "mesh"
    peers = ["peers.hpim.svc.cluster.local"]

    # Pods behind a bridge. Most programs send with a TTL of 1, which no router would pass on.
    [[interface]]
    name = "cni*"
    hpim = false
    set-ttl = 8

    # Pods behind routed veths. Use your network plugin's prefix, such as lxc, eni or gke.
    [[interface]]
    name = "cali*"
    hpim = false
    set-ttl = 8
---
# Its name stands for the address of every node that runs hpim.
apiVersion: v1
kind: Service
metadata:
  name: peers
  namespace: hpim
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: hpim
  ports:
    - name: vxlan
      port: 4789
      protocol: UDP
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: hpim
  namespace: hpim
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: hpim
  template:
    metadata:
      labels:
        app.kubernetes.io/name: hpim
    spec:
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: hpim
          # `cargo xtask image` builds it. Put your registry in front.
          image: hpim:0.3.0
          securityContext:
            capabilities:
              drop: [ALL]
              add: [BPF, NET_ADMIN, NET_RAW, PERFMON]
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            # The runtimes' default profiles keep a container from writing below /sys/fs.
            appArmorProfile:
              type: Unconfined
          readinessProbe:
            exec:
              command: [hpim, show, status]
          resources:
            requests:
              cpu: 50m
              memory: 192Mi
          volumeMounts:
            - { name: configuration, mountPath: /etc/hpim, readOnly: true }
            - { name: pins, mountPath: /sys/fs/bpf }
            - { name: socket, mountPath: /run/hpim }
            - { name: state, mountPath: /var/lib/hpim }
      volumes:
        - name: configuration
          configMap: { name: hpim }
        # These two let forwarding go on while a pod is replaced.
        - name: pins
          hostPath: { path: /sys/fs/bpf, type: Directory }
        - name: state
          hostPath: { path: /var/lib/hpim, type: DirectoryOrCreate }
        - name: socket
          emptyDir: {}
