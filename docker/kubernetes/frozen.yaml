# In place of store.yaml and workers.yaml: workers that serve a store baked into their image, and need no volume.
# Build that image with docker/kubernetes/frozen.Dockerfile. Set the image, the broker and the topic.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-icp-frozen
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: stream-icp-frozen}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-icp-frozen}
    spec:
      terminationGracePeriodSeconds: 60
      enableServiceLinks: false  # they would add STREAM_ICP_* variables
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: stream-icp-with-store:1
          args:
            - run
            - --store=/data/store
            - --bootstrap=kafka:9092
            - --topic=transactions
            - --procedure=online
            - --frozen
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
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
---
# For Prometheus to find the workers by. It must also scrape those that are not ready.
apiVersion: v1
kind: Service
metadata:
  name: stream-icp-frozen
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: stream-icp-frozen}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
