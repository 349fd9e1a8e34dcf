# Holds the results of every run. Deleting this claim deletes them all.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: sba-ray-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
