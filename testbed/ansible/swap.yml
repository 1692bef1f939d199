---
# Gives the place of the host flashorder_old to the host flashorder_new, which the inventory already
# lists in that place. See docs/deployment.md.
#
# A second run finishes an interrupted one: the next committee follows from the installed file and the
# new key alone, and no member's file is replaced until that committee is in office.
- name: Prepare the hosts
  hosts: "{{ 'replicas' if 'replicas' in groups else 'all' }}"
  gather_facts: false
  become: true
  any_errors_fatal: true
  vars_files: [vars/cluster.yml]
  tasks:
    - name: Check the command line and the inventory
      ansible.builtin.assert:
        that:
          - flashorder_binary is defined and ansible_limit is not defined
          - flashorder_new | default('') in flashorder_replicas
          - flashorder_old | default('') in groups.all | difference(flashorder_replicas)
        fail_msg: >-
          Give -e flashorder_binary=PATH -e flashorder_old=HOST -e flashorder_new=HOST, and no --limit. In the inventory,
          put the new host in the old one's place under [replicas], and the old one under [retired].
        quiet: true

    - name: Install the new host
      ansible.builtin.import_tasks: tasks/provision.yml
      when: inventory_hostname == flashorder_new

    - name: Identify the members
      ansible.builtin.import_tasks: tasks/identify.yml

# It may be the reason for the swap, so its failures do not stop that.
- name: Look for the old member
  hosts: "{{ flashorder_old | default('') or '!all' }}"
  gather_facts: false
  become: true
  ignore_unreachable: true
  ignore_errors: true
  vars_files: [vars/cluster.yml]
  tasks:
    - name: Identify it
      ansible.builtin.import_tasks: tasks/identify.yml

    - name: Note its key, if it has one and can be reached
      ansible.builtin.set_fact:
        flashorder_old_key: "{{ flashorder_public.stdout | default('') | regex_findall('[0-9a-f]{64}') | join }}"

- name: Start the new member
  hosts: "{{ flashorder_new | default('') or '!all' }}"
  gather_facts: false
  become: true
  any_errors_fatal: true
  vars_files: [vars/cluster.yml]
  vars:
    flashorder_place: "{{ flashorder_replicas.index(flashorder_new) }}"
    flashorder_staying: "{{ flashorder_replicas | reject('eq', flashorder_new) | list }}"
    flashorder_source: "{{ (flashorder_staying + [flashorder_old]) | first }}"
    flashorder_leaving: "{{ hostvars[flashorder_old].flashorder_old_key }}"
    flashorder_current: "{{ flashorder_shown_current.stdout | from_json }}"
    flashorder_current_keys: "{{ flashorder_current.replicas | map(attribute='public_key') | list }}"
    flashorder_is_installed: "{{ flashorder_current_keys == flashorder_keys }}"
    flashorder_next_file: "{{ flashorder_scratch.path }}/{{ 'current' if flashorder_is_installed | bool else 'next' }}.toml"
    flashorder_next: "{{ flashorder_shown_next.stdout | from_json }}"
  tasks:
    - name: Work out the next committee
      block:
        - name: Make a scratch directory
          ansible.builtin.tempfile:
            state: directory
          register: flashorder_scratch
          changed_when: false

        - name: Read a member's committee file
          ansible.builtin.slurp:
            src: "{{ flashorder_home }}/committee.toml"
          delegate_to: "{{ flashorder_source }}"
          register: flashorder_current_read

        - name: Copy it here
          ansible.builtin.copy:
            content: "{{ flashorder_current_read.content | b64decode }}"
            dest: "{{ flashorder_scratch.path }}/current.toml"
            mode: "0644"
          changed_when: false

        - name: List its members
          ansible.builtin.command:
            argv: [/usr/local/bin/flashorder, committee, show, --json, --committee, "{{ flashorder_scratch.path }}/current.toml"]
          register: flashorder_shown_current
          changed_when: false

        - name: Refuse an inventory that differs from it in more than the new host
          ansible.builtin.assert:
            that:
              - flashorder_current_keys | length == flashorder_keys | length
              - flashorder_current_keys[:flashorder_place | int] == flashorder_keys[:flashorder_place | int]
              - flashorder_current_keys[flashorder_place | int + 1:] == flashorder_keys[flashorder_place | int + 1:]
              - flashorder_leaving not in flashorder_keys
              - flashorder_is_installed | bool or flashorder_leaving in ['', flashorder_current_keys[flashorder_place | int]]
            fail_msg: >-
              Under [replicas], {{ flashorder_new }} must be exactly where {{ flashorder_old }} was, and the other hosts
              where they were.
            quiet: true

        - name: Write the next committee's file, unless that member has it already
          ansible.builtin.command:
            argv:
              - /usr/local/bin/flashorder
              - committee
              - next
              - --committee=current.toml
              - --out=next.toml
              - --replace={{ flashorder_place }}={{ flashorder_members[flashorder_place | int] }}
            chdir: "{{ flashorder_scratch.path }}"
          changed_when: false
          when: not flashorder_is_installed | bool

        - name: Take its digest
          ansible.builtin.command:
            argv: [/usr/local/bin/flashorder, committee, show, --json, --committee, "{{ flashorder_next_file }}"]
          register: flashorder_shown_next
          changed_when: false

        - name: Read it
          ansible.builtin.slurp:
            src: "{{ flashorder_next_file }}"
          register: flashorder_next_read

        - name: Read the committee that this host has, if any
          ansible.builtin.command:
            argv: [/usr/local/bin/flashorder, committee, show, --json, --committee, "{{ flashorder_home }}/committee.toml"]
          register: flashorder_shown_own
          changed_when: false
          failed_when: false

        - name: Refuse a host that has served another committee
          ansible.builtin.assert:
            that: flashorder_shown_own.rc != 0 or (flashorder_shown_own.stdout | from_json).digest == flashorder_next.digest
            fail_msg: >-
              {{ flashorder_new }} holds a replica of another committee. If that is no longer needed, stop its unit and
              move {{ flashorder_home }} away.
            quiet: true

        - name: Check the members that stay
          ansible.builtin.import_tasks: tasks/level.yml
          vars:
            flashorder_watched: "{{ flashorder_staying }}"
            flashorder_file: "{{ flashorder_scratch.path }}/current.toml"
            flashorder_seconds: "{{ [15, flashorder_patience | default(15) | int] | min }}"
            flashorder_failure: The swap cannot go on

        - name: Refuse a committee file that is out of date
          ansible.builtin.assert:
            that: (flashorder_status.stdout | from_json).committee in [flashorder_current.digest, flashorder_next.digest]
            fail_msg: >-
              Another committee has taken office since the one in {{ flashorder_home }}/committee.toml on
              {{ flashorder_source }}. Install its file on the members first.
            quiet: true

        - name: Tell the other hosts
          ansible.builtin.set_fact:
            flashorder_next_text: "{{ flashorder_next_read.content | b64decode }}"
            flashorder_needs_approval: "{{ (flashorder_status.stdout | from_json).committee != flashorder_next.digest }}"

        # Only the node file is wanted, and the rules have no bearing on that.
        - name: Run init
          ansible.builtin.command:
            argv: "{{ ['/usr/local/bin/flashorder', 'init', '--dir=init', '--faults=0'] + flashorder_members | map('regex_replace', '^', '--member=') | list }}"
            chdir: "{{ flashorder_scratch.path }}"
          changed_when: false

        - name: Install the node file and the committee file, unless they are there
          ansible.builtin.copy:
            src: "{{ item.src }}"
            dest: "{{ flashorder_home }}/{{ item.dest }}"
            remote_src: true
            force: false
            mode: "0644"
          loop:
            - { src: "{{ flashorder_scratch.path }}/init/node-{{ flashorder_place }}/node.toml", dest: node/node.toml }
            - { src: "{{ flashorder_next_file }}", dest: committee.toml }
      always:
        - name: Remove the scratch directory
          ansible.builtin.file:
            path: "{{ flashorder_scratch.path }}"
            state: absent
          when: flashorder_scratch.path is defined
          changed_when: false

    - name: Start it
      ansible.builtin.import_tasks: tasks/start.yml

    - name: Wait until it has caught up
      ansible.builtin.import_tasks: tasks/level.yml
      vars:
        flashorder_watched: "{{ flashorder_replicas }}"
        flashorder_voting: false
        flashorder_failure: The swap cannot go on

# Its approval is needed only if f = 0, and then the wait below fails without it.
- name: Have the old member approve
  hosts: "{{ flashorder_old | default('') or '!all' }}"
  gather_facts: false
  become: true
  ignore_unreachable: true
  ignore_errors: true
  vars_files: [vars/cluster.yml]
  tasks:
    - name: Approve
      ansible.builtin.import_tasks: tasks/approve.yml
      when: flashorder_old_key != '' and hostvars[flashorder_new].flashorder_needs_approval | bool

- name: Hand over
  hosts: "{{ 'replicas' if 'replicas' in groups else 'all' }}"
  gather_facts: false
  become: true
  any_errors_fatal: true
  vars_files: [vars/cluster.yml]
  tasks:
    - name: Approve
      ansible.builtin.import_tasks: tasks/approve.yml
      when: inventory_hostname != flashorder_new and hostvars[flashorder_new].flashorder_needs_approval | bool

    - name: Wait until every member of the next committee votes
      ansible.builtin.import_tasks: tasks/level.yml
      vars:
        flashorder_watched: "{{ flashorder_replicas }}"
        flashorder_failure: The handover is not complete
      when: inventory_hostname == flashorder_new

    - name: Install the committee file, and keep the one that it replaces
      ansible.builtin.copy:
        content: "{{ hostvars[flashorder_new].flashorder_next_text }}"
        dest: "{{ flashorder_home }}/committee.toml"
        backup: true
        mode: "0644"

    - name: Record that the replica runs that committee, and needs no restart for it
      ansible.builtin.lineinfile:
        path: "{{ flashorder_home }}/started"
        search_string: "{{ flashorder_home }}/committee.toml"
        line: "{{ hostvars[flashorder_new].flashorder_next_text | hash('sha256') }}  {{ flashorder_home }}/committee.toml"

    - name: Remove the copy that was approved
      ansible.builtin.file:
        path: "{{ flashorder_home }}/next.toml"
        state: absent

    - name: Fetch the committee file, for clients
      ansible.builtin.fetch:
        src: "{{ flashorder_home }}/committee.toml"
        dest: "{{ inventory_dir }}/committee.toml"
        flat: true
      when: inventory_hostname == flashorder_new

- name: Retire the old member
  hosts: "{{ flashorder_old | default('') or '!all' }}"
  gather_facts: false
  become: true
  tasks:
    # It keeps its key, its store and the last committee file that lists it.
    - name: Disable its unit, and stop it if it has not stopped by itself
      ansible.builtin.systemd:
        name: flashorder
        enabled: false
        state: stopped
      when: flashorder_old_key != ''

    - name: Say what is left to do
      ansible.builtin.debug:
        msg: >-
          The swap is complete, but {{ inventory_hostname }} was out of reach or had no key. If it comes back, run
          `systemctl disable --now flashorder` there.
      when: flashorder_old_key == ''
