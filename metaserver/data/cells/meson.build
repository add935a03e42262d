metaserver_sources += files('cell.c', 'placement.c', 'space.c', 'watch.c')
