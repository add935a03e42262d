#include "fuse/concat.h"

#include <sodium.h>

#include "fuse/kernel_cache.h"
#include "fuse/privileges.h"

#define TICKET_LIFE_NS SECONDS(60)

/* It travels in hex, and only back to this process. */
struct ticket {
    uint64_t ino, until_ns;
    uint8_t seal[crypto_generichash_BYTES_MIN];
};

static void seal(fuse_req_t request, struct ticket *ticket)
{
    static uint8_t secret[crypto_generichash_KEYBYTES];
    if (sodium_is_zero(secret, sizeof secret))
        crypto_generichash_keygen(secret);
    uint64_t terms[] = {ticket->ino, ticket->until_ns, fuse_req_ctx(request)->uid,
                        (uintptr_t)mount_of(request)->client};
    crypto_generichash(ticket->seal, sizeof ticket->seal, (const uint8_t *)terms, sizeof terms,
                       secret, sizeof secret);
}

int concat_give_ticket(fuse_req_t request, uint64_t ino, GString *text)
{
    struct ticket ticket = {ino, env_after(mount_of(request)->env, TICKET_LIFE_NS)};
    seal(request, &ticket);
    char digits[2 * sizeof ticket + 1];
    g_string_assign(text, sodium_bin2hex(digits, sizeof digits, (uint8_t *)&ticket, sizeof ticket));
    return 0;
}

static int check_ticket(fuse_req_t request, struct span text, uint64_t *ino)
{
    struct ticket given;
    if (text.size != 2 * sizeof given ||
        sodium_hex2bin((uint8_t *)&given, sizeof given, (const char *)text.data, text.size, NULL,
                       NULL, NULL) != 0)
        return -EINVAL;
    struct ticket genuine = given;
    seal(request, &genuine);
    if (sodium_memcmp(genuine.seal, given.seal, sizeof given.seal) != 0)
        return -EACCES;
    *ino = given.ino;
    return env_now(mount_of(request)->env) < given.until_ns ? 0 : -EKEYEXPIRED;
}

static int append_file(fuse_req_t request, uint64_t ino, struct client_file *source)
{
    struct mount *mount = mount_of(request);
    struct handle target = {.ino = ino};
    int result = client_open(mount->client, ino, O_WRONLY, &target.file, NULL);
    if (result < 0)
        return result;
    result = privileges_before_share(request, &target);
    int64_t shared = result < 0 ? result
                                : client_share(target.file, CLIENT_APPEND,
                                               &(struct client_range){source, 0, UINT64_MAX}, 1);
    result = client_close(target.file);
    kernel_cache_drop_attr(mount->cache, ino);
    return shared < 0 ? (int)shared : result;
}

int concat_append(fuse_req_t request, uint64_t ino, struct span ticket)
{
    uint64_t source_ino = 0;
    struct client_file *source;
    int result = check_ticket(request, ticket, &source_ino);
    if (result == 0)
        result = client_open(mount_of(request)->client, source_ino, O_RDONLY, &source, NULL);
    if (result != 0)
        return result;
    result = append_file(request, ino, source);
    client_close(source);
    return result;
}
