/* options.h: the command line of rfs-fuse, which mount(8) also runs as mount.rfs. */
#pragma once
#include <glib.h>
#include <stdbool.h>

enum { EXIT_USAGE = 2 };

struct options {
    char *conf;   /* or NULL for the default */
    char *path;   /* to mount on */
    char *subdir; /* the cluster's directory to show there, or NULL for its root */
    char *source; /* as mount(8) gave it, if that is more than `conf`; or NULL */
    char *key;    /* a key's file or name, or NULL for client.key */
    char *log;    /* a file to log to, or NULL */
    char *pid;    /* a file to write the daemon's pid to, or NULL */
    bool foreground;
    bool fake;           /* check everything, and mount nothing */
    GPtrArray *settings; /* pairs of a key of rfs.conf and its value */
    GPtrArray *for_fuse; /* the -o options that libfuse takes */
};

/* Exits after --help, and with EXIT_USAGE after saying what is wrong. */
struct options options_parse(int argc, char **argv);
void options_clear(struct options *options);
