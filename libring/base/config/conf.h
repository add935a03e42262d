/*
 * conf.h: reads the text of rfs.conf. Does no I/O. docs/reference/configuration.md describes the
 * file.
 *
 * A call that fails sets *why to a sentence for the user, which the caller frees with g_free().
 */
#pragma once
#include "base/config/config.h"

#define CONF_BYTES_MAX (4 * MIB)

enum encryption { ENCRYPTION_AUTO, ENCRYPTION_ALWAYS, ENCRYPTION_NEVER };
enum daemon_kind { DAEMON_METASERVER, DAEMON_CHUNKSERVER };

/* For an address that names none. */
enum { METASERVER_PORT = 7100, CHUNKSERVER_PORT = 7200 };

#define CORE_ANY UINT32_MAX

/* A [metaserver NAME] or [chunkserver NAME] section. Paths are as written. */
struct conf_daemon {
    enum daemon_kind kind;
    struct node_config node; /* `host` is NULL unless it is given */
    char *listen;            /* where it binds, or NULL: at node.address */
    char *data;              /* its data folder, or NULL: NAME/data */
    uint32_t core;           /* that its loop is pinned to, or CORE_ANY */
};

typedef struct conf {
    struct config config; /* with no token_secret */
    char *keys;           /* the folder of the key files, or NULL: keys */
    enum encryption encryption;
    bool debug;
    GPtrArray *daemons; /* of struct conf_daemon, in the file's order */
} conf_file;

/* Returns NULL for a wrong file; *why then starts with "`file_name`:LINE: ". */
struct conf *conf_parse(struct span text, const char *file_name, char **why);
void conf_destroy(struct conf *conf);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(conf_file, conf_destroy)

/* Undoes what editors and word processors do: UTF-16, byte order marks, other line ends, spaces
 * that do not break, curly quotes. Returns NULL for what is no text at all. The caller frees it. */
char *conf_plain_text(struct span text);

struct conf_change {
    const char *daemon; /* or NULL for [cluster] */
    const char *key, *value;
};

/* Returns the text with one key set and the other lines kept, or NULL. The caller frees it. */
char *conf_edit(struct span text, const char *file_name, const struct conf_change *change,
                char **why);

/* Gives the section of that name, or NULL. */
struct conf_daemon *conf_find_daemon(const struct conf *conf, const char *name);

/* Changes one key of [cluster], as a mount option does. Returns 0, -ENOENT or -EINVAL. */
int conf_set(struct conf *conf, const char *key, const char *value, char **why);

/* "64KiB", "1.5 G"; "250ms", "5 min", or a bare number of seconds. Return 0 or -EINVAL. */
int conf_parse_size(const char *text, uint64_t *bytes);
int conf_parse_duration(const char *text, uint64_t *duration_ns);

/* Splits "host:port" or "[v6]:port". `host` may be NULL; the caller frees it. 0 or -EINVAL. */
int conf_parse_address(const char *text, char **host, uint16_t *port);

/* Takes an address, or a host alone, and gives "host:port" in its one spelling; or NULL. A
 * `usual_port` of 0 demands a port. The caller frees it. */
char *conf_complete_address(const char *text, uint16_t usual_port);

/* What the text of an address says, with no lookup. "localhost" is loopback. */
enum host_kind { HOST_NAME, HOST_NUMERIC, HOST_LOOPBACK, HOST_WILDCARD };
enum host_kind conf_host_kind(const char *address);
