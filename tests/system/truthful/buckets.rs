//! What S3 servers do differently. `make test-stores` runs these on MinIO and SeaweedFS too.

use futures_util::{StreamExt, stream};

use super::*;

const UPLOADS: &str = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (10);
    CREATE TABLE uploads (user_id int REFERENCES users, key text)";

async fn world(is_versioned: bool) -> (World, Bucket, Process) {
    let datasets = [plain("users"), dataset("uploads", &OWN, "files = ['key']")];
    let mut world =
        World::new(UPLOADS, &small_policy("account.prefix = 'u/{id}/'", &datasets)).await;
    let bucket = world.bucket(is_versioned, false).await;
    bucket.put("u/10/a", "theirs").await;
    world.sql("INSERT INTO uploads VALUES (10, 'u/10/a')").await;
    let workers = world.start_all();
    (world, bucket, workers)
}

#[tokio::test]
async fn objects_with_odd_keys_go_and_a_missing_one_is_counted_apart() {
    for is_versioned in [false, true] {
        let (world, bucket, _workers) = world(is_versioned).await;
        // Only MinIO can list the versions of a key with a control character.
        let odd = if is_versioned { "u/1/%07" } else { "u/1/\u{7}" };
        let keys = ["u/1/photo/thumb.jpg", "u/1/a b+c%41&<é>", odd, "loose/a+b c"];
        for key in keys {
            bucket.put(key, "own").await;
        }
        world.sql("INSERT INTO uploads VALUES (1, 'loose/a+b c'), (1, 'loose/never')").await;

        world.erase_account("1").await;

        assert_eq!(bucket.versions().await, "u/10/a");
        let files = &world.receipt("account", "1")["files"];
        assert_eq!([&files["removed"], &files["missing"]], [keys.len(), 1]);
    }
}

#[tokio::test]
async fn an_object_that_another_hides_from_the_listing_goes() {
    let (world, bucket, _workers) = world(false).await;
    for key in ["u/1/photo", "u/1/photo/thumb", "u/1/photo/thumb/tiny"] {
        // SeaweedFS refuses an object below another.
        let _ = bucket.client.put_object().bucket(&bucket.name).key(key).send().await;
    }
    assert_mentions(bucket.versions().await, "u/1/photo");

    world.erase_account("1").await;

    assert_eq!(bucket.versions().await, "u/10/a");
}

#[tokio::test]
async fn versions_go_in_whatever_order_their_pages_come() {
    let (world, bucket, _workers) = world(true).await;
    // SeaweedFS lists the folder `d` before `d.png`, which sorts first. That matters past a page of 1,000.
    let keys = (0..size("LISTED_KEYS", 5))
        .map(|n| format!("u/1/d/{n:04}"))
        .chain(["u/1/d.png".to_owned()]);
    stream::iter(keys).for_each_concurrent(4, async |key| bucket.put(&key, "own").await).await;

    world.erase_account("1").await;

    assert_eq!(bucket.versions().await, "u/10/a");
}

#[tokio::test]
async fn the_parts_of_unfinished_uploads_go() {
    let (world, Bucket { client, name }, _workers) = world(false).await;
    let mut uploads = Vec::new();
    for key in ["u/1/video", "loose/video", "u/10/video", "loose/video2"] {
        let id = client
            .create_multipart_upload()
            .bucket(&name)
            .key(key)
            .send()
            .await
            .unwrap()
            .upload_id
            .unwrap();
        let part = client.upload_part().bucket(&name).key(key).upload_id(&id).part_number(1);
        part.body(b"own".to_vec().into()).send().await.unwrap();
        uploads.push((key, id));
    }
    world.sql("INSERT INTO uploads VALUES (1, 'loose/video')").await;

    world.erase_account("1").await;

    let mut left = Vec::new();
    for (key, id) in uploads {
        let parts = client.list_parts().bucket(&name).key(key).upload_id(id).send().await;
        left.extend(parts.is_ok_and(|parts| !parts.parts().is_empty()).then_some(key));
    }
    assert_eq!(left, ["u/10/video", "loose/video2"]);
}
