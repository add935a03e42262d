/* options.h: the command line of rfs-fuse, which mount(8) also runs as mount.rfs. */
#pragma once
#include <glib.h>
#include <stdbool.h>

enum { EXIT_USAGE = 2 };

struct options {
    const char *conf;   /* or NULL for the default */
    const char *path;   /* to mount on */
    const char *subdir; /* the cluster's directory to show there, or NULL for its root */
    const char *source; /* as mount(8) gave it, if that is more than `conf`; or NULL */
    const char *key;    /* a key's file or name, or NULL for client.key */
    const char *log;    /* a file to log to, or NULL */
    const char *pid;    /* a file to write the daemon's pid to, or NULL */
    bool foreground;
    bool fake;           /* check everything, and mount nothing */
    GPtrArray *settings; /* pairs of a key of rfs.conf and its value */
    GPtrArray *for_fuse; /* the -o options that libfuse takes */
};

/* Exits after --help, and with EXIT_USAGE after saying what is wrong. */
struct options options_parse(int argc, char **argv);
void options_clear(struct options *options);
