/*
 * keys.h: the cluster's three keys. docs/reference/security.md says what each allows.
 *
 * The admin key is a hash of the server key, and the client key a hash of the admin key, so each
 * also gives those below it. A named key is a hash of the admin key and its id, and gives no other.
 */
#pragma once
#include "base/config/config.h"

enum { CURVE_KEY_BYTES = 32 };

struct keys {
    enum role role;                                 /* the highest that is held */
    uint8_t secrets[ROLE_SERVER + 1][SECRET_BYTES]; /* by role, up to `role` */
    uint8_t server_public[CURVE_KEY_BYTES];         /* proves that a peer is a server */
    struct key_terms terms;                         /* of a named key */
};

struct key_pair {
    uint8_t public[CURVE_KEY_BYTES], secret[CURVE_KEY_BYTES];
};

/* Makes the keys of a new cluster. */
void keys_random(struct keys *keys);

/* Forgets the keys above `role`. */
void keys_lower(struct keys *keys, enum role role);

/* Makes the named key with this id, from the admin key. */
void keys_make_named(const struct keys *admin, struct key_terms terms, struct keys *named);

/* The line of a key file, for a role that is held. The caller frees it. */
char *keys_format(const struct keys *keys, enum role role);

/* Reads the text of one key file. */
bool keys_parse(struct span text, struct keys *keys);

/* Gives a secret of its own for each `purpose`, from the key of a role that is held. */
void keys_derive(const struct keys *keys, enum role role, const char *purpose,
                 uint8_t secret[SECRET_BYTES]);

/* Gives the Curve25519 pair of a role that is held. */
void keys_pair(const struct keys *keys, enum role role, struct key_pair *pair);

/* The pair with which it calls under CURVE: a named key's own, or else the client key's. */
void keys_caller_pair(const struct keys *keys, struct key_pair *pair);

const char *role_name(enum role role);
