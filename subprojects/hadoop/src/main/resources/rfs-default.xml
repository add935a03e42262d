<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <property>
    <name>fs.AbstractFileSystem.rfs.impl</name>
    <value>rfs.hadoop.Rfs</value>
  </property>
</configuration>
