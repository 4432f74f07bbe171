# The shared store, and a job that fits its first version. Set the image and the columns, and put history.csv on a
# claim named stream-icp-history.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: stream-icp-store
spec:
  accessModes: [ReadWriteMany]  # some NFS drivers ignore fsGroup: then give the export to user 10001
  resources:
    requests: {storage: 20Gi}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: stream-icp-fit
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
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
        - name: fit
          image: stream-icp:0.1.0
          args:
            - fit
            - /history/history.csv
            - --store=/data/store
            - --label=is_fraud
            - --id=id
            - --time=time
            - --entity=card
            - --amount=amount
            - --watch=terminal
            - --label-delay=7d
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: store, mountPath: /data}
            - {name: history, mountPath: /history, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: store, persistentVolumeClaim: {claimName: stream-icp-store}}
        - {name: history, persistentVolumeClaim: {claimName: stream-icp-history, readOnly: true}}
        - {name: tmp, emptyDir: {}}
