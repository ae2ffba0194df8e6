# One run on a Ray cluster that KubeRay starts for it and removes afterwards. See docs/deploy.md.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: equiplay
spec:
  entrypoint: equiplay run /scenario/scenario.yaml --address auto --out /runs/first
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    # The operator makes a Secret with a random token, and gives it to every Ray container.
    authOptions:
      mode: token
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        disable-usage-stats: "true"
      template:
        metadata:
          labels: {app.kubernetes.io/part-of: equiplay}
        spec:
          automountServiceAccountToken: false
          securityContext: &pod-security
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: head
              image: &image equiplay:local  # replace with the name under which your nodes can pull it
              env: &environment
                - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              securityContext: &container-security
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              resources: &resources
                requests: {cpu: "2", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts:
                - {name: scenario, mountPath: /scenario, readOnly: true}
                - {name: runs, mountPath: /runs}
          volumes:
            - name: scenario
              configMap: {name: equiplay-scenario}
            - name: runs
              persistentVolumeClaim: {claimName: equiplay-runs}
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          metadata:
            labels: {app.kubernetes.io/part-of: equiplay}
          spec:
            automountServiceAccountToken: false
            securityContext: *pod-security
            containers:
              - name: worker
                image: *image
                env: *environment
                securityContext: *container-security
                resources: *resources
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: equiplay-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}
---
# The nodes reach each other. Only the submitter and the operator reach the job server.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: equiplay
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: equiplay}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: equiplay}
    - from:
        - podSelector:
            matchLabels: {batch.kubernetes.io/job-name: equiplay}
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/component: kuberay-operator}
      ports:
        - {protocol: TCP, port: 8265}
