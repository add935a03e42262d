<?xml version="1.0" encoding="UTF-8"?>
<!-- The mount comes from a system property. -->
<configuration>
  <property><name>fs.rfs.mount</name><value>${rfs.test.mount}</value></property>
</configuration>
