//! The reader against mock replicas that lie, lag, stall and never stand at one height.

#[path = "mock/listeners.rs"]
mod listeners;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flashorder_client::{Error, Reader};
use flashorder_types::client::{Detailed, Found, Reply, Request};
use flashorder_types::codec::Blob;
use flashorder_types::{Entry, Height, Outcome, Transaction, codec};

/// Five replicas with f = 1 that follow `script`. Where that gives nothing, they stall.
fn reader(script: impl Fn(usize, Request) -> Option<Reply> + Send + Sync + 'static) -> Reader {
    slow_reader(move |replica, request| (0, script(replica, request)))
}

/// Like [`reader`], but `script` also says for how many milliseconds each reply is held back.
fn slow_reader(
    script: impl Fn(usize, Request) -> (u64, Option<Reply>) + Send + Sync + 'static,
) -> Reader {
    let script = Arc::new(script);
    Reader::new(&listeners::committee(move |replica, (mut writer, mut reader)| {
        let script = script.clone();
        async move {
            loop {
                let request = codec::decode(&reader.next().await.ok()??).unwrap();
                let (millis, reply) = script(replica, request);
                tokio::time::sleep(std::time::Duration::from_millis(millis)).await;
                let Some(reply) = reply else { return std::future::pending().await };
                writer.send(codec::encode(&reply)).await.ok()?;
            }
        }
    }))
}

fn entry(seq: u64, output: &'static str) -> Entry {
    let plain = (seq, 0_u64, Transaction::new("buy", seq), Outcome::Applied(1));
    let mut entry: Entry = codec::decode(&codec::encode(&plain)).unwrap();
    (entry.height, entry.output) = (Height(seq + 1), output.into());
    entry
}

/// A replica with one entry in each block up to `length`, whose every output and result is `word`.
fn at(length: u64, word: &'static str, request: Request) -> Option<Reply> {
    Some(match request {
        Request::Length => Reply::Length(length),
        Request::Read { from, limit } => Reply::Log(
            (from..length).take(limit as usize).map(|seq| Detailed(entry(seq, word))).collect(),
        ),
        Request::Find(id) => {
            let found = (0..length.min(99))
                .map(|seq| entry(seq, word))
                .find(|it| it.transaction.id() == id);
            Reply::Found(found.map_or(Found::Unknown, Found::Committed))
        }
        Request::Query { height, .. } => {
            let height = height.filter(|it| it.0 <= length).unwrap_or(Height(length));
            Reply::Answer { height, result: Ok(Blob(format!("{word} {height}").into())) }
        }
        other => panic!("{other:?}"),
    })
}

#[tokio::test]
async fn one_replica_neither_fools_nor_stalls_the_reader() {
    let lies: [fn(Request) -> Option<Reply>; 7] = [
        |request| at(9, "false", request),
        |request| at(u64::MAX, "false", request),
        |request| at(0, "true", request),
        |_| Some(Reply::Pruned { oldest: u64::MAX }),
        |_| Some(Reply::Found(Found::Expired)),
        |_| Some(Reply::Busy),
        |_| None,
    ];
    for lie in lies {
        let reader = reader(
            move |replica, request| {
                if replica == 0 { lie(request) } else { at(9, "true", request) }
            },
        );
        assert_eq!(reader.length().await.unwrap(), 9);
        assert_eq!(reader.read(7, 5).await.unwrap(), [entry(7, "true"), entry(8, "true")]);
        assert_eq!(reader.read(9, 5).await.unwrap(), []);
        let [old, new] = [3, 9].map(|seq| entry(seq, "true"));
        assert_eq!(reader.find(new.transaction.id()).await.unwrap(), Found::Unknown);
        assert_eq!(reader.find(old.transaction.id()).await.unwrap(), Found::Committed(old));
        assert_eq!(reader.query("").await.unwrap().result, "true 9");
    }
}

#[tokio::test]
async fn replicas_that_are_never_level_answer_a_query_at_one_height() {
    let now = AtomicU64::new(0);
    let reader = reader(move |replica, request| {
        at(now.fetch_add(1, Relaxed) + 1_000 * replica as u64, "true", request)
    });
    let answer = reader.query("").await.unwrap();
    assert_eq!(answer.result, format!("true {}", answer.height));
}

#[tokio::test]
async fn a_liar_and_a_laggard_cannot_take_back_an_entry_that_was_read() {
    let is_read = Arc::new(AtomicU64::new(0));
    let lying = is_read.clone();
    let reader = reader(move |replica, request| match replica {
        0 => at(if lying.load(Relaxed) == 0 { 9 } else { 2 }, "true", request),
        1 => at(2, "true", request),
        2 => None,
        _ => at(9, "true", request),
    });
    assert_eq!(reader.read(8, 1).await.unwrap().len(), 1);
    is_read.store(1, Relaxed);
    assert_eq!(reader.query("").await.unwrap().height, Height(9));
    assert_eq!(reader.read(5, 1).await.unwrap(), [entry(5, "true")]);
}

#[tokio::test]
async fn a_pruned_position_and_a_refused_query_are_errors_once_enough_agree() {
    let reader = reader(|replica, request| match request {
        Request::Read { .. } => {
            Some(Reply::Pruned { oldest: if replica == 0 { u64::MAX } else { 40 } })
        }
        _ => Some(Reply::Answer {
            height: Height(1),
            result: Err(["yes", "no"][replica.min(1)].into()),
        }),
    });
    assert!(matches!(reader.read(0, 1).await, Err(Error::Pruned { oldest: 40 })));
    assert!(matches!(reader.query("").await, Err(Error::Query(why)) if why == "no"));
}

#[tokio::test]
async fn a_replica_that_gives_one_entry_at_a_time_does_not_set_the_pace() {
    let is_near = AtomicU64::new(1);
    let reader = slow_reader(move |replica, request| match (replica, request) {
        (0, Request::Read { from, .. }) => {
            let millis = if is_near.swap(0, Relaxed) == 1 { 0 } else { 60 };
            (millis, at(from + 1, "true", Request::Read { from, limit: 1 }))
        }
        (1, request) => (0, at(50, "true", request)),
        (_, request) => (30, at(50, "true", request)),
    });
    assert_eq!(reader.length().await.unwrap(), 50);
    let (mut next, mut pages) = (0, 0);
    while next < 50 {
        (next, pages) = (next + reader.read(next, 50).await.unwrap().len() as u64, pages + 1);
    }
    assert!(pages <= 5, "50 entries took {pages} pages");
}

#[tokio::test]
async fn a_liar_cannot_name_the_oldest_position_while_others_are_slow() {
    let reader = slow_reader(|replica, request| match replica {
        0 => (0, Some(Reply::Pruned { oldest: u64::MAX })),
        1 => (0, Some(Reply::Pruned { oldest: 4 })),
        _ => (1_500, at(9, "true", request)),
    });
    let read = reader.read(0, 1).await;
    assert!(matches!(read, Ok(_) | Err(Error::Pruned { oldest: 4 })), "{read:?}");
}

#[tokio::test]
async fn a_liar_cannot_empty_the_log_while_others_are_slow() {
    let reader = slow_reader(|replica, request| match replica {
        0 => (0, at(0, "true", request)),
        1 => (0, at(9, "true", request)),
        _ => (1_500, at(9, "true", request)),
    });
    assert_eq!(reader.length().await.unwrap(), 9);
}

#[tokio::test]
async fn a_liar_cannot_take_a_query_back_to_an_earlier_state_while_others_are_slow() {
    let reader = slow_reader(|replica, request| {
        let is_second = matches!(&request, Request::Query { query, .. } if !query.0.is_empty());
        match replica {
            0 if is_second => (0, at(2, "true", request)),
            2.. if is_second => (2_000, at(9, "true", request)),
            _ => (0, at(9, "true", request)),
        }
    });
    assert_eq!(reader.query("").await.unwrap().height, Height(9));
    assert_eq!(reader.query("second").await.unwrap().height, Height(9));
}

#[tokio::test]
async fn a_liar_and_a_laggard_do_not_outvote_newer_answers_that_agree() {
    let reader = slow_reader(|replica, request| match replica {
        0 | 1 => (0, at(2, "true", request)),
        2 | 3 => (0, at(9, "true", request)),
        _ => (300, at(9, "true", request)),
    });
    assert_eq!(reader.query("").await.unwrap().height, Height(9));
}

/// Only replica 2 knows of block 10. The liar, replica 0, backs it for the empty query, and then joins
/// replica 1 at height `behind`.
fn with_a_lone_leader(behind: u64) -> Reader {
    slow_reader(move |replica, request| {
        let is_first = matches!(&request, Request::Query { query, .. } if query.0.is_empty());
        match replica {
            0 if is_first => (0, at(10, "true", request)),
            0 => (0, at(behind, "true", request)),
            1 => (if is_first { 100 } else { 0 }, at(behind, "true", request)),
            2 => (0, at(10, "true", request)),
            _ => (100, at(9, "true", request)),
        }
    })
}

#[tokio::test]
async fn a_liar_and_a_laggard_cannot_take_a_query_back_while_all_answer() {
    let reader = with_a_lone_leader(2);
    let first = reader.query("").await.unwrap().height;
    let second = reader.query("second").await.unwrap().height;
    assert!(second >= Height(9), "an answer at height {first} is followed by one at {second}");
}

#[tokio::test]
async fn a_height_that_the_others_never_reached_is_not_asked_for_again() {
    let wishes = Arc::new(AtomicU64::new(0));
    let counted = wishes.clone();
    let reader = reader(move |replica, request| {
        let Request::Query { query, height } = &request else { return None };
        counted.fetch_add(u64::from(query.0 == "third" && *height == Some(Height(10))), Relaxed);
        match replica {
            0 if query.0 == "first" => at(10, "true", request),
            1 => at(10, "true", request),
            2 => None,
            _ => at(9, "true", request),
        }
    });
    reader.query("first").await.unwrap();
    reader.query("second").await.unwrap();
    assert_eq!((reader.query("third").await.unwrap().height, wishes.load(Relaxed)), (Height(9), 0));
}

#[tokio::test]
async fn a_liar_and_a_laggard_cannot_end_the_log_where_the_rest_have_pruned_it() {
    let reader = reader(|replica, request| match replica {
        0 | 1 => at(2, "true", request),
        _ => Some(Reply::Pruned { oldest: 40 }),
    });
    let read = reader.read(5, 1).await;
    assert!(matches!(read, Err(Error::Pruned { oldest: 40 })), "{read:?}");
}
