# A raft-kv cluster, for Kubernetes 1.28 or later. "Kubernetes" in docs/operations.md explains it.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: raft-kv
spec:
  # Lower this by one at a time, and remove each node from the membership, as the manual shows.
  replicas: 3
  serviceName: raft-kv-peers
  # No pod is ready without the others, so none may wait for the one before it.
  podManagementPolicy: Parallel
  updateStrategy:
    type: RollingUpdate
  selector:
    matchLabels:
      app: raft-kv
  template:
    metadata:
      labels:
        app: raft-kv
    spec:
      containers:
        - name: raft-kv
          image: raft-kv:0.1.0
          env:
            - name: ID
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
          args:
            - serve
            - --id=$(ID)
            # Below the mount point, so that the directory can be set aside.
            - --data=/var/lib/raft-kv/$(ID)
            - --listen=0.0.0.0:7001
            - --http=0.0.0.0:8001
            - --advertise=raft-kv-$(ID).raft-kv-peers:7001
            # The founders. The list stays the same however many pods there are.
            - --peers=0=raft-kv-0.raft-kv-peers:7001,1=raft-kv-1.raft-kv-peers:7001,2=raft-kv-2.raft-kv-peers:7001
            - --join
            # There is no TLS. Only the NetworkPolicy below keeps others out.
            - --insecure
            # Uncomment this once the cluster runs.
            # - --never-found
          ports:
            - name: peers
              containerPort: 7001
            - name: http
              containerPort: 8001
          # A node answers nothing until it has loaded its snapshot. This allows ten minutes.
          startupProbe:
            httpGet:
              path: /status
              port: http
            periodSeconds: 2
            failureThreshold: 300
          # /status needs no quorum. A restart would not help a node that only lacks one.
          livenessProbe:
            httpGet:
              path: /status
              port: http
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # The answer takes up to one election timeout.
          readinessProbe:
            httpGet:
              path: /ready
              port: http
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3
          # Every node holds all keys and values in memory, so raise this with your data.
          resources:
            requests:
              cpu: 500m
              memory: 512Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /var/lib/raft-kv
            # A backup is staged here.
            - name: tmp
              mountPath: /tmp
      # One request timeout, three election timeouts, and time for a slow disk.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      # Pods are spread over machines where they can be. A strict rule could keep a pod from its volume.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          nodeTaintsPolicy: Honor
          labelSelector:
            matchLabels:
              app: raft-kv
      volumes:
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
---
# Gives each pod its name.
apiVersion: v1
kind: Service
metadata:
  name: raft-kv-peers
spec:
  clusterIP: None
  # A pod becomes ready only after the others have reached it by that name.
  publishNotReadyAddresses: true
  selector:
    app: raft-kv
  ports:
    - name: peers
      port: 7001
      targetPort: peers
---
# Takes a client to any pod that is ready.
apiVersion: v1
kind: Service
metadata:
  name: raft-kv
spec:
  selector:
    app: raft-kv
  ports:
    - name: http
      port: 8001
      targetPort: http
---
# A drain evicts a pod only while all the others are ready.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: raft-kv
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app: raft-kv
---
# Whoever reaches the peers' port can join, and whoever reaches the other can use every route.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: raft-kv
spec:
  podSelector:
    matchLabels:
      app: raft-kv
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app: raft-kv
      ports:
        - port: peers
    - from:
        - podSelector:
            matchLabels:
              raft-kv-client: "true"
      ports:
        - port: http
