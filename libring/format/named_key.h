/* named_key.h: the rules for named keys that commands, clients and servers share. */
#pragma once
#include "base/config/config.h"
#include "format/ids.h"
#include "format/map.pb-c.h"

#define NAMED_KEYS_MAX 1024
#define KEY_NAME_BYTES_MAX 64

/* Whom root becomes under a key that squashes it, as user and as group. */
#define NOBODY_ID 65534

/*
 * The low 16 bits of a key's id, which no other key has. They end the id of each of its clients
 * too, so that one key cannot speak for the clients of another. A tag is even, and the ids of
 * clients with no named key are odd.
 */
static inline uint16_t key_tag(uint64_t id)
{
    return (uint16_t)id;
}

static inline bool key_id_is_valid(uint64_t id)
{
    return key_tag(id) && id % 2 == 0;
}

/* `key` is the id of the client's named key, or 0. */
static inline uint64_t client_id_make(uint64_t key, uint64_t random)
{
    return key ? random << 16 | key_tag(key) : random | 1;
}

/* The directory at which a client's paths start. */
static inline uint64_t key_root(const struct config *config)
{
    return config->key.tree ? config->key.tree : ROOT_INO;
}

/* One that is safe as a file's name, and is not that of the cluster's three keys. */
static inline bool key_name_is_valid(const char *name)
{
    for (const char *at = name; *at; at++)
        if (!g_ascii_isalnum(*at) && (at == name || !strchr("._-", *at)))
            return false;
    return *name && strlen(name) <= KEY_NAME_BYTES_MAX && strcmp(name, "client") != 0 &&
           strcmp(name, "admin") != 0 && strcmp(name, "server") != 0;
}

/* For a server, at each new map. */
static inline void named_keys_admit(struct env *env, const Pb__Map *map)
{
    g_autofree uint64_t *ids = g_new(uint64_t, map->n_keys);
    for (size_t i = 0; i < map->n_keys; i++)
        ids[i] = map->keys[i]->id;
    if (env->ops->admit_keys)
        env->ops->admit_keys(env, ids, map->n_keys);
}
