# Replicas that answer POST /screen, beside workers.yaml. Set the image, the broker and the topic, and make the token:
#   kubectl create secret generic stream-icp-token --from-literal=token="$(openssl rand -hex 32)"
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-icp-serve
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0}  # an old replica goes only once a new one has caught up
  selector:
    matchLabels: {app.kubernetes.io/name: stream-icp-serve}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-icp-serve}
    spec:
      enableServiceLinks: false  # they would add STREAM_ICP_* variables
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: stream-icp:0.1.0
          args:
            - serve
            - --store=/data/store
            - --bootstrap=kafka:9092
            - --topic=transactions
            - --listen=0.0.0.0:8470
            - --token-file=/run/secrets/stream-icp/token
            - --log-format=json
          ports:
            - {name: http, containerPort: 8470}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          lifecycle:
            preStop:
              sleep: {seconds: 5}  # the service sends requests for a moment after a pod is told to stop
          resources:
            requests: {cpu: "1", memory: 2Gi}  # a replica holds the profiles of all workers
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: store, mountPath: /data, readOnly: true}
            - {name: token, mountPath: /run/secrets/stream-icp, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: store, persistentVolumeClaim: {claimName: stream-icp-store}}
        - {name: token, secret: {secretName: stream-icp-token}}
        - {name: tmp, emptyDir: {}}
---
# For callers, and for Prometheus to find the replicas by, as the job stream-icp-serve.
apiVersion: v1
kind: Service
metadata:
  name: stream-icp-serve
spec:
  selector: {app.kubernetes.io/name: stream-icp-serve}
  ports:
    - {name: http, port: 8470, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stream-icp-serve
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: stream-icp-serve}
