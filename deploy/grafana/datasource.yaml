apiVersion: 1
datasources:
  - name: twin
    uid: twin
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    user: grafana
    jsonData: { dbName: twin, httpMode: GET, timeInterval: 1m }
    secureJsonData:
      password: $INFLUXDB_GRAFANA_PASSWORD
