#include "host/net/cipher.h"

#include <gcrypt.h>
#include <sodium.h>

enum { TAG_BYTES = 16, NUMBER_BYTES = 8, NONCE_BYTES = 12 };
enum frame_kind { HEAD_ALONE, HEAD_WITH_DATA, DATA };

G_STATIC_ASSERT(CIPHER_HEAD_OVERHEAD_BYTES == TAG_BYTES + NUMBER_BYTES);

static void must(gcry_error_t error)
{
    if (error)
        g_error("libgcrypt failed: %s", gcry_strerror(error));
}

static bool has_features(const char *list, const char *aes, const char *multiply)
{
    return list && strstr(list, aes) && strstr(list, multiply);
}

/* In FIPS mode libgcrypt may refuse a nonce that it has not chosen itself. */
static void *probe(void *unused)
{
    if (!gcry_check_version("1.8.0") || gcry_fips_mode_active())
        return NULL;
    char *list = gcry_get_config(0, "hwflist");
    bool has = has_features(list, ":intel-aesni:", ":intel-pclmul:") ||
               has_features(list, ":arm-aes:", ":arm-pmull:");
    gcry_free(list);
    return has ? "yes" : NULL;
}

bool cipher_is_available(void)
{
    static GOnce once = G_ONCE_INIT;
    return g_once(&once, probe, NULL);
}

static gcry_cipher_hd_t open_cipher(const uint8_t key[SECRET_BYTES], uint64_t number)
{
    uint8_t own_key[SECRET_BYTES];
    gcry_cipher_hd_t cipher;
    crypto_kdf_derive_from_key(own_key, sizeof own_key, number, "messages", key);
    must(gcry_cipher_open(&cipher, GCRY_CIPHER_AES256, GCRY_CIPHER_MODE_GCM, 0));
    must(gcry_cipher_setkey(cipher, own_key, sizeof own_key));
    sodium_memzero(own_key, sizeof own_key);
    return cipher;
}

static void begin_frame(gcry_cipher_hd_t cipher, enum frame_kind kind)
{
    uint8_t nonce[NONCE_BYTES] = {kind};
    must(gcry_cipher_reset(cipher));
    must(gcry_cipher_setiv(cipher, nonce, sizeof nonce));
    must(gcry_cipher_final(cipher));
}

static void encrypt_frame(gcry_cipher_hd_t cipher, enum frame_kind kind, uint64_t number,
                          GBytes **frame)
{
    g_autoptr(GBytes) old = *frame;
    struct span plain = span_of_bytes(old);
    size_t size = plain.size + (kind == DATA ? TAG_BYTES : CIPHER_HEAD_OVERHEAD_BYTES);
    uint8_t *bytes = g_malloc(size);
    begin_frame(cipher, kind);
    must(gcry_cipher_encrypt(cipher, bytes, plain.size, plain.data, plain.size));
    must(gcry_cipher_gettag(cipher, bytes + plain.size, TAG_BYTES));
    if (kind != DATA)
        put_big_endian(bytes + plain.size + TAG_BYTES, number, NUMBER_BYTES);
    *frame = g_bytes_new_take(bytes, size);
}

void cipher_encrypt(const uint8_t key[SECRET_BYTES], struct cipher_message *message)
{
    gcry_cipher_hd_t cipher = open_cipher(key, message->number);
    encrypt_frame(cipher, message->data ? HEAD_WITH_DATA : HEAD_ALONE, message->number,
                  &message->head);
    if (message->data)
        encrypt_frame(cipher, DATA, message->number, &message->data);
    gcry_cipher_close(cipher);
}

static bool decrypt_frame(gcry_cipher_hd_t cipher, enum frame_kind kind, GBytes **frame)
{
    g_autoptr(GBytes) old = *frame;
    struct span whole = span_of_bytes(old);
    size_t size = whole.size - (kind == DATA ? TAG_BYTES : CIPHER_HEAD_OVERHEAD_BYTES);
    begin_frame(cipher, kind);
    must(gcry_cipher_decrypt(cipher, (uint8_t *)whole.data, size, NULL, 0));
    *frame = g_bytes_new_from_bytes(old, 0, size);
    return gcry_cipher_checktag(cipher, whole.data + size, TAG_BYTES) == 0;
}

bool cipher_decrypt(const uint8_t key[SECRET_BYTES], struct cipher_message *message)
{
    struct span head = span_of_bytes(message->head);
    if (head.size < CIPHER_HEAD_OVERHEAD_BYTES ||
        (message->data && g_bytes_get_size(message->data) < TAG_BYTES))
        return false;
    message->number = get_big_endian(head.data + head.size - NUMBER_BYTES, NUMBER_BYTES);
    gcry_cipher_hd_t cipher = open_cipher(key, message->number);
    bool good =
        decrypt_frame(cipher, message->data ? HEAD_WITH_DATA : HEAD_ALONE, &message->head) &&
        (!message->data || decrypt_frame(cipher, DATA, &message->data));
    gcry_cipher_close(cipher);
    return good;
}
