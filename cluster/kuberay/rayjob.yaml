# One sba-ray run on a Ray cluster of its own. See docs/guides/clusters.md.
# It needs volume.yaml, which is apart so that deleting a job never deletes results.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: sba-ray
spec:
  # The driver runs on the head, which alone mounts the volume.
  entrypoint: run-or-resume /runs/first inventory-external --stages 200 --seed 1 --start-timeout 600
  runtimeEnvYAML: |
    env_vars: {RESUME_OPTIONS: --start-timeout 600}
  # Each retry has a new cluster, and resumes from the journal.
  backoffLimit: 2
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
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
        replicas: 1
        minReplicas: 0
        maxReplicas: 8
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
