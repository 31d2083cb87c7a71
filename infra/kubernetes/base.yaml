# See docs/operations.md. The Secret `caci` (keys postgres-password and prefect-auth) is yours to create.
apiVersion: v1
kind: Namespace
metadata:
  name: caci
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Dask runs whatever it is sent, so only this namespace's pods may connect to one another.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: own-pods-only, namespace: caci}
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: caci, namespace: caci}
data:
  PREFECT_API_URL: http://prefect-server:4200/api
  CACI_SCHEDULER: tcp://dask-scheduler:8786
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: data, namespace: caci}
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
---
# A campaign's SQLite ledger needs a disk that is not a network share.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: campaign, namespace: caci}
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}
