apiVersion: apps/v1
kind: Deployment
metadata:
  name: mosquitto
spec:
  selector:
    matchLabels: {app: mosquitto}
  strategy: {type: Recreate}
  template:
    metadata:
      labels: {app: mosquitto}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1883, runAsGroup: 1883, fsGroup: 1883}
      containers:
        - name: mosquitto
          image: eclipse-mosquitto:2.1.2-alpine
          readinessProbe:
            tcpSocket: {port: 1883}
          volumeMounts:
            # Mounted whole, the volume would give symbolic links, which Mosquitto 2.1 refuses.
            - {name: config, subPath: mosquitto.conf, mountPath: /mosquitto/config/mosquitto.conf}
            - {name: config, subPath: acl, mountPath: /mosquitto/config/acl}
            - {name: config, subPath: passwords, mountPath: /mosquitto/config/passwords}
            - {name: data, mountPath: /mosquitto/data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: mosquitto}
        - name: config
          projected:
            sources:
              - configMap: {name: mosquitto}
              - secret:
                  name: stream-rp
                  items: [{key: passwords, path: passwords}]
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: mosquitto
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: mosquitto
spec:
  selector: {app: mosquitto}
  ports:
    - {name: mqtt, port: 1883}
