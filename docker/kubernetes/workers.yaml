# Workers on the store of store.yaml. Set the image, the broker and the topic.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-icp
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: stream-icp}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-icp}
    spec:
      terminationGracePeriodSeconds: 60
      enableServiceLinks: false  # they would add STREAM_ICP_* variables
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001  # a new volume belongs to root
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: stream-icp:0.1.0
          args:
            - run
            - --store=/data/store
            - --bootstrap=kafka:9092
            - --topic=transactions
            - --procedure=online
            - --keep-events=30d
            - --metrics=0.0.0.0:9464
            - --log-format=json
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 4Gi}  # a refit needs as much again as `fit` did
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: store, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: store, persistentVolumeClaim: {claimName: stream-icp-store}}
        - {name: tmp, emptyDir: {}}
---
# For Prometheus to find the workers by. It must also scrape those that are not ready.
apiVersion: v1
kind: Service
metadata:
  name: stream-icp
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: stream-icp}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
