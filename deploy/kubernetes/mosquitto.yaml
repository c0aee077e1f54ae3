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
      containers:
        - name: mosquitto
          image: eclipse-mosquitto:2
          readinessProbe:
            tcpSocket: {port: 1883}
          volumeMounts:
            - {name: config, mountPath: /mosquitto/config}
      volumes:
        - name: config
          projected:
            sources:
              - configMap: {name: mosquitto}
              - secret:
                  name: stream-rp
                  items: [{key: passwords, path: passwords}]
---
apiVersion: v1
kind: Service
metadata:
  name: mosquitto
spec:
  selector: {app: mosquitto}
  ports:
    - {name: mqtt, port: 1883}
