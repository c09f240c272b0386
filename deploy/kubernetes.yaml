# Three shards that mirror the whole network into one bucket. Needs Kubernetes 1.28 or later.
# Change each line marked EDIT, and create the secret first: docs/install.md has the steps.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: starmirror
spec:
  # The number of shards is also in STARMIRROR_SHARD, and each has a peer URL, a Service and an Ingress rule.
  replicas: 3
  serviceName: starmirror-nodes
  # Shards do not wait for one another.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: starmirror}
  template:
    metadata:
      labels: {app.kubernetes.io/name: starmirror}
    spec:
      automountServiceAccountToken: false
      # Service links would set STARMIRROR_* variables of their own.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: starmirror}
      containers:
        - name: starmirror
          image: starmirror:dev # EDIT: where you pushed the image of deploy/Dockerfile
          args: [run, --all]
          env:
            - name: POD_INDEX
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
            - name: STARMIRROR_SHARD
              value: $(POD_INDEX)/3
            # Clients are redirected to these, so they are public URLs. The pods must reach them too.
            - name: STARMIRROR_PEERS # EDIT
              value: https://0.mirror.example.com,https://1.mirror.example.com,https://2.mirror.example.com
            - name: STARMIRROR_ARCHIVE_URL # EDIT, and add STARMIRROR_S3_ENDPOINT unless it is on AWS
              value: s3://example-bucket/starmirror
            # Each rewrite of a pack is an upload. Keep this under a third of the replay window.
            - name: STARMIRROR_ARCHIVE_INTERVAL
              value: 6h
            - name: STARMIRROR_CONTACT # EDIT
              value: operator@example.com
            - name: STARMIRROR_TRUSTED_PROXIES # EDIT: the addresses of the ingress controller
              value: 10.0.0.0/8
            # Each shard has its own allowance, so these are about a third of the defaults.
            - name: STARMIRROR_HOST_RATE
              value: "2.5"
            - name: STARMIRROR_PLC_RATE
              value: "33"
            - name: STARMIRROR_DATA
              value: /data
            - name: STARMIRROR_CACHE_SIZE
              value: 2GiB
            - name: STARMIRROR_LISTEN
              value: ":2590"
            - name: STARMIRROR_ADMIN_LISTEN
              value: ":2591"
            - name: STARMIRROR_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: starmirror, key: admin-token}
            - name: AWS_ACCESS_KEY_ID
              valueFrom:
                secretKeyRef: {name: starmirror, key: s3-access-key-id}
            - name: AWS_SECRET_ACCESS_KEY
              valueFrom:
                secretKeyRef: {name: starmirror, key: s3-secret-access-key}
          ports:
            - {name: public, containerPort: 2590}
            - {name: admin, containerPort: 2591}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          # Not /readyz, which fails while the relay is away: that would take every shard out of service at once.
          readinessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Ti} # EDIT
---
# One address for each pod, for Prometheus to discover.
apiVersion: v1
kind: Service
metadata:
  name: starmirror-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: starmirror}
  ports:
    - {name: admin, port: 2591, targetPort: admin}
---
# Any shard takes any request, and redirects it to the owner.
apiVersion: v1
kind: Service
metadata:
  name: starmirror
spec:
  selector: {app.kubernetes.io/name: starmirror}
  ports:
    - {name: public, port: 80, targetPort: public}
---
apiVersion: v1
kind: Service
metadata:
  name: starmirror-0
spec:
  selector: {statefulset.kubernetes.io/pod-name: starmirror-0}
  ports:
    - {name: public, port: 80, targetPort: public}
---
apiVersion: v1
kind: Service
metadata:
  name: starmirror-1
spec:
  selector: {statefulset.kubernetes.io/pod-name: starmirror-1}
  ports:
    - {name: public, port: 80, targetPort: public}
---
apiVersion: v1
kind: Service
metadata:
  name: starmirror-2
spec:
  selector: {statefulset.kubernetes.io/pod-name: starmirror-2}
  ports:
    - {name: public, port: 80, targetPort: public}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: starmirror
spec: # EDIT the hosts
  tls:
    - hosts: [mirror.example.com, "*.mirror.example.com"]
      secretName: starmirror-tls
  rules:
    - host: mirror.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: starmirror, port: {name: public}}}}
    - host: 0.mirror.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: starmirror-0, port: {name: public}}}}
    - host: 1.mirror.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: starmirror-1, port: {name: public}}}}
    - host: 2.mirror.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: starmirror-2, port: {name: public}}}}
