<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <property><name>fs.defaultFS</name><value>rfs:///</value></property>
  <property><name>fs.rfs.mount</name><value>${env.RFS_MOUNT:-/mnt/rfs}</value></property>
  <property><name>fs.AbstractFileSystem.rfs.impl</name><value>rfs.hadoop.Rfs</value></property>
</configuration>
