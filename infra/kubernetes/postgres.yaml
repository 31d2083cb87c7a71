apiVersion: v1
kind: Service
metadata: {name: postgres, namespace: caci}
spec:
  selector: {app: postgres}
  ports:
    - port: 5432
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: postgres, namespace: caci}
spec:
  replicas: 1
  selector:
    matchLabels: {app: postgres}
  template:
    metadata:
      labels: {app: postgres}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        {runAsNonRoot: true, runAsUser: 999, fsGroup: 999, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: postgres
          image: postgres:16-bookworm
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 1Gi}
          env:
            - {name: POSTGRES_USER, value: prefect}
            - {name: POSTGRES_DB, value: prefect}
            - {name: PGDATA, value: /var/lib/postgresql/data/prefect}
            - name: POSTGRES_PASSWORD
              valueFrom: {secretKeyRef: {name: caci, key: postgres-password}}
          readinessProbe:
            exec: {command: [pg_isready, --host, 127.0.0.1, --username, prefect]}
          volumeMounts:
            - {name: postgres, mountPath: /var/lib/postgresql/data}
  serviceName: postgres
  volumeClaimTemplates:
    - metadata: {name: postgres}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
