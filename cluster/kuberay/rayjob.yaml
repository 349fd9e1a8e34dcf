# One sba-ray run on a Ray cluster of its own. See docs/clusters.md.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: sba-ray-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
---
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: sba-ray
spec:
  # The driver runs on the head, which alone mounts the volume.
  entrypoint: run-or-resume /runs/first inventory-external --stages 200 --seed 1
  # Each retry has a new cluster, and resumes from the journal.
  backoffLimit: 2
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    # KubeRay keeps a new token in a Secret, and gives it to every pod and to the submitter.
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
        # Detecting TPUs asks a cloud metadata service.
        resources: &resources '"{\"TPU\": 0}"'
      template:
        spec:
          securityContext:
            fsGroup: 1000
            runAsNonRoot: true
          containers:
            - name: head
              image: &image sba-ray:0.1.0
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts:
                - {name: runs, mountPath: /runs}
          volumes:
            - name: runs
              persistentVolumeClaim: {claimName: sba-ray-runs}
    workerGroupSpecs:
      - groupName: simulators
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams:
          resources: *resources
        template:
          spec:
            securityContext:
              runAsNonRoot: true
            containers:
              - name: worker
                image: *image
                resources:
                  requests: {cpu: "4", memory: 4Gi}
                  limits: {cpu: "4", memory: 4Gi}
