/*
 * gate.h: where a command listens for HTTP, and whom it lets in.
 *
 * What it serves was read with the admin key. So with no token, which only loopback allows, it
 * lets in root and its own user alone, and only under a loopback name: a foreign page whose name
 * has been pointed at 127.0.0.1 gets nothing.
 */
#pragma once
#include "cli/cli.h"

struct gate_options {
    char *listen, *token, *token_file;
    int port; /* -1 unless it is given */
};

/* For a command's list of options. */
// clang-format off
#define GATE_OPTIONS(options)                                                                      \
    {"listen", 'l', 0, G_OPTION_ARG_FILENAME, &(options).listen,                                   \
     "Where to listen (default: 127.0.0.1)", "HOST[:PORT]"},                                       \
    {"port", 'p', 0, G_OPTION_ARG_INT, &(options).port, "The port; 0 picks a free one", "PORT"},   \
    {"token-file", 0, 0, G_OPTION_ARG_FILENAME, &(options).token_file,                             \
     "Let in whoever has the token in this file", "FILE"},                                         \
    {"token", 0, 0, G_OPTION_ARG_FILENAME, &(options).token,                                       \
     "The same, but other users can read it with ps", "TOKEN"}
// clang-format on

struct gate {
    int listener; /* the socket, until the caller takes it */
    char *origin; /* "http://127.0.0.1:7080" */
    char *token;  /* or NULL */
    bool made_token;
};

/* Listens, and then is cli_run() with the gate as the task's context. */
int gate_run(const struct command *command, const struct gate_options *options, int default_port,
             const char *conf, cli_task *task);

/* What a request shows; each text may be NULL. */
struct visitor {
    int connection;
    const char *host, *authorization; /* headers */
    const char *token;                /* from the query */
};

/* Returns NULL to let it in, or else why not. */
const char *gate_objection(const struct gate *gate, const struct visitor *visitor);

/* ---- address.c: the addresses in --listen and in a Host header ---- */

/* Takes HOST, HOST:PORT, :PORT (every address) and PORT (loopback). Returns the host, which the
 * caller frees, or NULL for a bad port. Leaves *port if the text has none. */
char *address_split(const char *text, int *port);

/* Does the text alone, with no lookup, say so? Any port will do, since a tunnel may change it. */
bool address_is_loopback(const char *host);

/* ---- socket_user.c ---- */

/* Asks the kernel which local user is at the other end of a TCP connection. Returns 0, or a
 * negative errno: -ENOENT if no process here has that end open. */
int socket_user(int connection, uid_t *out);
