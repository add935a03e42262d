/*
 * setup.h: what one process takes from rfs.conf and the key files.
 *
 * A call that fails sets *why to a sentence for the user, which the caller frees with g_free().
 */
#pragma once
#include "base/config/conf.h"
#include "host/net/keys.h"

/* Sets *why and returns false. */
G_GNUC_PRINTF(2, 3) static inline bool explain(char **why, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    *why = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    return false;
}

struct setup {
    char *path;              /* of rfs.conf, absolute */
    struct conf *conf;       /* conf_set() may change it before host_create() */
    struct config *config;   /* within `conf`; a server's has the token secret */
    struct node_config node; /* a client has only `host` */
    struct keys keys;

    enum daemon_kind kind; /* means nothing for a client */

    char *listen; /* "host:port", or NULL for a client */
    char *data;   /* the data folder, absolute, or NULL for a client */
    uint32_t core;
    bool guest; /* in another's program: its signals, limits and allocator are left alone */
};

/* `path` is that of -c, or NULL for $RFS_CONF and then /etc/rfs/rfs.conf. Loads the role's key. */
struct setup *setup_load_client(const char *path, enum role role, char **why);

/* The same for a client whose key is in the file `key`, or is KEYS/`key`.key if that has no slash.
 * NULL means the usual one. */
struct setup *setup_load_with_key(const char *path, const char *key, char **why);

/* A NULL `name` means the only section of that kind, or the only one with this machine's name
 * as its own name, `host` or address. */
struct setup *setup_load_daemon(const char *path, enum daemon_kind kind, const char *name,
                                char **why);

void setup_destroy(struct setup *setup);

/* Applies the default above, and makes the path absolute. The caller frees it. */
char *setup_conf_path(const char *path);

/* Read rfs.conf alone. */
GBytes *setup_read_text(const char *path, char **why);
struct conf *setup_read_conf(const char *path, char **why);

/* Give absolute paths, which the caller frees. */
char *setup_keys_folder(const char *conf_path, const struct conf *conf);
char *setup_data_folder(const char *conf_path, const struct conf_daemon *daemon);

uint64_t setup_new_cluster_id(void);

/* Makes `folder` with client.key, admin.key and server.key, and syncs them. Replaces none. */
bool keys_generate(const char *folder, char **why);

/* Loads the key of `role` from `folder`, or else derives it from a higher one that is there. */
bool keys_load(const char *folder, enum role role, struct keys *keys, char **why);

/* The same from one file. A named key does for the client key. */
bool keys_load_file(const char *path, enum role role, struct keys *keys, char **why);
