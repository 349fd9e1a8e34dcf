# A pod from which to copy results. It cannot change them.
apiVersion: v1
kind: Pod
metadata:
  name: sba-ray-reader
spec:
  restartPolicy: Never
  securityContext:
    runAsNonRoot: true
  containers:
    - name: reader
      image: sba-ray:0.1.0
      command: [sleep, "3600"]
      volumeMounts:
        - {name: runs, mountPath: /runs, readOnly: true}
  volumes:
    - name: runs
      persistentVolumeClaim: {claimName: sba-ray-runs}
