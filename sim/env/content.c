#include "sim/env/content.h"

#define PAGE_BYTES 4096
#define SECTOR_BYTES 512 /* what a disk writes whole or not at all */

struct image {
    uint64_t size;
    GPtrArray *pages; /* NULL for a hole; zeros beyond `size` */
    uint64_t *used_bytes;
};

struct change {
    enum { CHANGE_WRITE, CHANGE_TRUNCATE, CHANGE_PUNCH } kind;
    uint64_t number, offset, size;
    uint8_t data[];
};

struct file_content {
    struct image seen, saved;
    uint64_t saved_bytes;
    GQueue unsynced;
    uint64_t changes;
};

/* ---- Images ---- */

static uint8_t *page_at(const struct image *image, uint64_t offset)
{
    return offset / PAGE_BYTES < image->pages->len ? image->pages->pdata[offset / PAGE_BYTES]
                                                   : NULL;
}

static uint64_t part_in_page(uint64_t offset, uint64_t end)
{
    return MIN(end - offset, PAGE_BYTES - offset % PAGE_BYTES);
}

static void image_write(struct image *image, uint64_t offset, const uint8_t *data, uint64_t size)
{
    for (uint64_t end = offset + size, part; offset < end; offset += part, data += part) {
        part = part_in_page(offset, end);
        if (offset / PAGE_BYTES >= image->pages->len)
            g_ptr_array_set_size(image->pages, (int)(offset / PAGE_BYTES + 1));
        if (!page_at(image, offset)) {
            image->pages->pdata[offset / PAGE_BYTES] = g_malloc0(PAGE_BYTES);
            *image->used_bytes += PAGE_BYTES;
        }
        memcpy(page_at(image, offset) + offset % PAGE_BYTES, data, part);
        image->size = MAX(image->size, offset + part);
    }
}

static void image_punch(struct image *image, uint64_t offset, uint64_t end)
{
    end = MIN(end, (uint64_t)image->pages->len * PAGE_BYTES);
    for (uint64_t part; offset < end; offset += part) {
        part = part_in_page(offset, end);
        if (!page_at(image, offset))
            continue;
        if (part < PAGE_BYTES) {
            memset(page_at(image, offset) + offset % PAGE_BYTES, 0, part);
        } else {
            g_clear_pointer(&image->pages->pdata[offset / PAGE_BYTES], g_free);
            *image->used_bytes -= PAGE_BYTES;
        }
    }
}

static void image_truncate(struct image *image, uint64_t size)
{
    image_punch(image, size, UINT64_MAX);
    image->size = size;
}

static void image_apply(struct image *image, const struct change *change)
{
    if (change->kind == CHANGE_WRITE)
        image_write(image, change->offset, change->data, change->size);
    else if (change->kind == CHANGE_TRUNCATE)
        image_truncate(image, change->offset);
    else
        image_punch(image, change->offset, change->offset + change->size);
}

static void image_copy(struct image *to, const struct image *from)
{
    image_truncate(to, 0);
    for (uint64_t offset = 0; offset / PAGE_BYTES < from->pages->len; offset += PAGE_BYTES)
        if (page_at(from, offset))
            image_write(to, offset, page_at(from, offset), PAGE_BYTES);
    to->size = from->size;
}

/* ---- What a program sees ---- */

struct file_content *file_content_create(uint64_t *used_bytes)
{
    struct file_content *content = g_new0(struct file_content, 1);
    content->seen = (struct image){.pages = g_ptr_array_new(), .used_bytes = used_bytes};
    content->saved =
        (struct image){.pages = g_ptr_array_new(), .used_bytes = &content->saved_bytes};
    return content;
}

void file_content_destroy(struct file_content *content)
{
    image_truncate(&content->seen, 0);
    image_truncate(&content->saved, 0);
    g_ptr_array_unref(content->seen.pages);
    g_ptr_array_unref(content->saved.pages);
    g_queue_clear_full(&content->unsynced, g_free);
    g_free(content);
}

uint64_t file_content_size(const struct file_content *content)
{
    return content->seen.size;
}

size_t file_content_read(const struct file_content *content, uint64_t offset, void *to, size_t size)
{
    size = offset < content->seen.size ? MIN(size, content->seen.size - offset) : 0;
    uint8_t *next = to;
    for (uint64_t end = offset + size, part; offset < end; offset += part, next += part) {
        part = part_in_page(offset, end);
        const uint8_t *page = page_at(&content->seen, offset);
        if (page)
            memcpy(next, page + offset % PAGE_BYTES, part);
        else
            memset(next, 0, part);
    }
    return size;
}

uint64_t file_content_growth(const struct file_content *content, uint64_t offset, uint64_t size)
{
    uint64_t growth = 0;
    for (uint64_t end = offset + size; offset < end; offset += part_in_page(offset, end))
        growth += page_at(&content->seen, offset) ? 0 : PAGE_BYTES;
    return growth;
}

static void record(struct file_content *content, const struct change *what, struct span data)
{
    struct change *change = g_malloc(sizeof *change + data.size);
    *change = *what;
    change->number = content->changes++;
    if (data.size)
        memcpy(change->data, data.data, data.size);
    image_apply(&content->seen, change);
    g_queue_push_tail(&content->unsynced, change);
}

void file_content_write(struct file_content *content, uint64_t offset, struct span data)
{
    record(content, &(struct change){CHANGE_WRITE, .offset = offset, .size = data.size}, data);
}

void file_content_truncate(struct file_content *content, uint64_t size)
{
    record(content, &(struct change){CHANGE_TRUNCATE, .offset = size}, span_of(NULL, 0));
}

void file_content_punch(struct file_content *content, uint64_t offset, uint64_t size)
{
    record(content, &(struct change){CHANGE_PUNCH, .offset = offset, .size = size},
           span_of(NULL, 0));
}

/* ---- What the disk has ---- */

void file_content_flip_bit(struct file_content *content, uint64_t offset)
{
    uint8_t byte = 0;
    file_content_read(content, offset, &byte, 1);
    byte ^= 1;
    image_write(&content->seen, offset, &byte, 1);
    if (offset < content->saved.size)
        image_write(&content->saved, offset, &byte, 1);
}

uint64_t file_content_mark(const struct file_content *content)
{
    return content->changes;
}

void file_content_sync(struct file_content *content, uint64_t mark, bool succeeded)
{
    struct change *change;
    while ((change = g_queue_peek_head(&content->unsynced)) && change->number < mark) {
        if (succeeded)
            image_apply(&content->saved, change);
        g_free(g_queue_pop_head(&content->unsynced));
    }
}

/* The file may also grow without the bytes having arrived, and then shows zeros. */
static void save_torn(struct image *image, const struct change *change, struct rng *rng)
{
    if (change->kind != CHANGE_WRITE) {
        if (rng_chance(rng, 0.5))
            image_apply(image, change);
        return;
    }
    uint64_t end = change->offset + change->size;
    for (uint64_t offset = change->offset, part; offset < end; offset += part) {
        part = MIN(end - offset, SECTOR_BYTES - offset % SECTOR_BYTES);
        if (rng_chance(rng, 0.7))
            image_write(image, offset, change->data + (offset - change->offset), part);
    }
    if (rng_chance(rng, 0.5))
        image->size = MAX(image->size, end);
}

void file_content_cut_power(struct file_content *content, struct rng *rng)
{
    uint64_t count = content->unsynced.length, whole = 0, torn = 0;
    if (rng && count && rng_chance(rng, 0.7)) {
        whole = rng_between(rng, 0, count);
        torn = rng_chance(rng, 0.5) ? 1 : rng_between(rng, 0, count);
    }
    for (uint64_t i = 0; i < count; i++) {
        g_autofree struct change *change = g_queue_pop_head(&content->unsynced);
        if (i < whole)
            image_apply(&content->saved, change);
        else if (i < whole + torn)
            save_torn(&content->saved, change, rng);
    }
    image_copy(&content->seen, &content->saved);
}
