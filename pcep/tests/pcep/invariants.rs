//! What must hold for any input. The property tests and the fuzz targets share these checks.

use std::time::{Duration, Instant};

use p4pcc_pcep::*;

/// A fault lies within its message and can be answered. Anything else survives being sent on.
pub fn codec(bytes: &[u8]) {
    if let Err(error) = inspect(bytes) {
        assert!(error.offset() <= bytes.len());
    }
    let Ok(messages) = decode(bytes) else { return };
    assert!(!messages.is_empty());
    for message in messages {
        let message = match message {
            Message::Fault(fault) => {
                assert!(fault.offset <= bytes.len() && !fault.cause.is_empty());
                fault.to_error()
            }
            sound => sound,
        };
        let mut again = Vec::new();
        match message.encode(&mut again) {
            Ok(()) => assert_eq!(decode(&again), Ok(vec![message])),
            // Some TLVs are accepted in a shorter form than is sent.
            Err(error) => assert!(matches!(error, EncodeError::TooLong(_)) && again.is_empty()),
        }
    }
}

/// Plays `script` to two sessions, of which one gets its input a byte at a time. They must behave
/// alike, and as a session should.
///
/// A script is pairs of an operation and its argument; an operation may take more bytes.
pub fn session(mut script: &[u8]) {
    let mut now = Instant::now();
    let mut pair = [(); 2].map(|()| {
        let local = Open {
            keepalive: 30,
            dead_timer: 120,
            ..Open::default()
        };
        let check = |open: &Open| match open.session_id % 8 {
            6 => Verdict::Propose(Box::new(open.clone())),
            7 => Verdict::Refuse(ErrorCode::NON_NEGOTIABLE_SESSION, "unwanted".into()),
            _ => Verdict::Accept,
        };
        Session::new(local, check, now)
    });
    let (mut up, mut down) = (false, false);
    while let Some(&[operation, argument]) = script.split_off(..2) {
        let mut input = Vec::new();
        let count = usize::from(argument).min(script.len());
        let open = Box::new(Open {
            keepalive: argument & 0xf,
            dead_timer: argument >> 2,
            session_id: operation >> 4,
            ..Open::default()
        });
        match operation & 0xf {
            0 | 1 => Message::Open(open).encode(&mut input).unwrap(),
            2..=4 => Message::Keepalive.encode(&mut input).unwrap(),
            5 => {
                let error = ErrorRecord::new(None, ErrorCode::NEGOTIABLE_SESSION);
                let proposal = ErrorRecord {
                    open: Some(open),
                    ..error
                };
                Message::Error(vec![proposal]).encode(&mut input).unwrap();
            }
            6 => input.extend(script.split_off(..count).unwrap()),
            7 | 8 => {
                let body = script.split_off(..count & !3).unwrap().into();
                let kind = operation >> 4;
                Message::Unknown { kind, body }.encode(&mut input).unwrap();
            }
            9..=11 => now += Duration::from_millis(u64::from(argument).pow(2) * 2),
            12 => now = pair[0].deadline().map_or(now, |at| at.max(now)),
            13 => pair
                .iter_mut()
                .for_each(|s| s.set_reading(argument & 1 == 0, now)),
            14 if argument == 0 => pair
                .iter_mut()
                .for_each(|s| s.close(CloseReason::NoExplanation)),
            _ => pair
                .iter_mut()
                .for_each(|s| s.send(&Message::Keepalive, now).unwrap()),
        }
        pair[0].receive(&input, now);
        input.chunks(1).for_each(|byte| pair[1].receive(byte, now));
        let [(events, output), trickled] = pair.each_mut().map(|session| {
            session.tick(now);
            let events: Vec<_> = std::iter::from_fn(|| session.poll_event()).collect();
            (events, session.take_output())
        });
        assert_eq!((&events, &output), (&trickled.0, &trickled.1));

        assert!(!down || output.is_empty(), "output after the end");
        let mut rest = &output[..];
        while !rest.is_empty() {
            assert!(!matches!(
                decode(rest).unwrap()[..],
                [Message::Fault(_), ..]
            ));
            rest = &rest[frame_length(rest).unwrap().unwrap()..];
        }
        for event in events {
            assert!(!down, "{event:?} after the end");
            match event {
                Event::Up(_) => assert!(!std::mem::replace(&mut up, true), "up twice"),
                Event::Message(_) => assert!(up, "a message before the session is up"),
                Event::Down(_) => down = true,
            }
        }
        assert_eq!(pair[0].is_up(), up && !down);
        match pair[0].deadline() {
            Some(at) => assert!(at > now && !down, "a timer that would spin"),
            None => assert!(up || down, "an opening that could last for ever"),
        }
    }
}
